// One 8-tap filter, rounded and saturated to 16 bits, in 6 cycles.
module warp_pass
  import layout_pkg::*;
  import stream_pkg::*;
(
    input  logic        clk,
    input  word_t       samples,
    input  logic [95:0] taps,
    output logic [15:0] result
);
  logic signed [30:0] sum;

  dot_product #(.N(8), .A(16), .B(12)) product (.clk, .a(samples), .b(taps), .sum(sum));

  wire signed [30:0] rounded = (sum + (31'sd1 <<< (WARP_TAP_BITS - 1))) >>> WARP_TAP_BITS;
  wire fits = &rounded[30:15] || ~|rounded[30:15];

  always_ff @(posedge clk) result <= fits ? rounded[15:0] : {rounded[30], {15{!rounded[30]}}};
endmodule
