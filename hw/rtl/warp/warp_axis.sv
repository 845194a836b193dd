// One coordinate of a cell's four nodes. Two cycles after a shift it gives their range in whole pixels, and the ramp
// between them. Both are of the filter's first tap, which is 3 px before the position.
module warp_axis
  import warp_pkg::*;
(
    input  logic        clk,
    input  logic        shift,
    input  logic [23:0] upper,  // signed, in 1/256 px
    input  logic [23:0] lower,
    input  logic        big,
    output logic [17:0] least,  // signed
    output logic [17:0] most,
    output ramp_t       ramp
);
  // Half a phase is added here, so that cutting off the low bits later rounds.
  localparam logic [23:0] BIAS = 24'(2 - 3 * 256);

  function automatic logic [15:0] lesser(input logic signed [15:0] p, input logic signed [15:0] q);
    lesser = p < q ? p : q;
  endfunction

  function automatic logic [15:0] greater(input logic signed [15:0] p, input logic signed [15:0] q);
    greater = p < q ? q : p;
  endfunction

  logic [23:0] top_left, top_right, bottom_left, bottom_right;
  logic [15:0] top_least, top_most, bottom_least, bottom_most, low, high;
  place_t top_across, bottom_across, down;

  always_ff @(posedge clk) begin
    if (shift) begin
      {top_left, top_right} <= {top_right, upper + BIAS};
      {bottom_left, bottom_right} <= {bottom_right, lower + BIAS};
    end

    top_least <= lesser(top_left[23:8], top_right[23:8]);
    top_most <= greater(top_left[23:8], top_right[23:8]);
    bottom_least <= lesser(bottom_left[23:8], bottom_right[23:8]);
    bottom_most <= greater(bottom_left[23:8], bottom_right[23:8]);
    top_across <= 22'(top_right - top_left);
    bottom_across <= 22'(bottom_right - bottom_left);
    down <= 22'(bottom_left - top_left);

    low <= lesser(top_least, bottom_least);
    high <= greater(top_most, bottom_most);
    ramp.start <= {top_left[13:0], 8'b0};
    ramp.across <= big ? top_across << 4 : top_across << 5;
    ramp.down <= big ? down << 4 : down << 5;
    ramp.twist <= big ? bottom_across - top_across : (bottom_across - top_across) << 2;
  end

  assign least = {{2{low[15]}}, low};
  assign most = {{2{high[15]}}, high};
endmodule
