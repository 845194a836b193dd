// Filters 8 x 8 samples down the columns and then along the row. The samples come 2 cycles after their position, and
// the pixel leaves 14 cycles after it.
module warp_filter
  import stream_pkg::*;
(
    input  logic          clk,
    input  logic          rst,
    input  logic          taps_write,
    input  logic [5:0]    taps_phase,
    input  word_t         taps_word,
    input  logic [8:0]    x,           // 3 bits of pixel and 6 of phase
    input  logic [8:0]    y,
    input  logic [1023:0] samples,
    output logic [15:0]   pixel
);
  localparam int PASS_CYCLES = 6;

  logic [8:0] late_x;
  logic [95:0] down_taps, across_taps;
  word_t filtered;

  warp_taps for_y (.position(y), .taps(down_taps), .*);
  for (genvar column = 0; column < 8; column++) begin : columns
    warp_pass down (.clk, .samples(samples[128*column+:128]), .taps(down_taps), .result(filtered[16*column+:16]));
  end

  delay #(.WIDTH(9), .CYCLES(PASS_CYCLES)) past_columns (.early(x), .late(late_x), .*);
  warp_taps for_x (.position(late_x), .taps(across_taps), .*);
  warp_pass across (.clk, .samples(filtered), .taps(across_taps), .result(pixel));
endmodule
