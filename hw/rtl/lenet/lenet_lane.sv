// One of 16 outputs: its taps and biases, then multiply, accumulate, shift, clip to a byte and pool.
module lenet_lane
  import stream_pkg::*;
(
    input  logic       clk,
    input  word_t      item,
    input  logic       write_taps,
    input  logic [8:0] write_taps_at,
    input  logic       write_bias,
    input  logic [4:0] write_bias_at,
    input  word_t      maps,
    input  logic [8:0] taps_at,
    input  logic [4:0] bias_at,
    input  logic [3:0] shift,
    input  logic       starts_sum,
    input  logic       ends_sum,
    input  logic       starts_pool,
    output logic [7:0] result
);
  word_t taps;
  logic [143:0] signed_maps;
  logic [20:0] dot;
  logic [24:0] bias, total;  // signed; 400 products and a bias stay below 2**24
  logic [7:0] clipped;

  ram #(.WIDTH(128), .DEPTH(512)) all_taps (
      .clk, .write(write_taps), .write_at(write_taps_at), .write_data(item), .read_at(taps_at), .read_data(taps)
  );
  ram #(.WIDTH(25), .DEPTH(32)) biases (
      .clk, .write(write_bias), .write_at(write_bias_at), .write_data(item[24:0]), .read_at(bias_at), .read_data(bias)
  );

  for (genvar i = 0; i < 16; i++) assign signed_maps[9*i+:9] = {1'b0, maps[8*i+:8]};
  dot_product #(.N(16), .A(9), .B(8)) product (.clk, .a(signed_maps), .b(taps), .sum(dot));

  wire [23:0] shifted = total[23:0] >> shift;

  always_ff @(posedge clk) begin
    total <= (starts_sum ? bias : total) + {{4{dot[20]}}, dot};
    clipped <= total[24] ? '0 : shifted[23:8] != '0 ? '1 : shifted[7:0];
    if (ends_sum && (starts_pool || clipped > result)) result <= clipped;
  end
endmodule
