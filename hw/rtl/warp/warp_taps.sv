// The filter's table. After 2 cycles it gives a position's eight taps of 12 bits, turned into the order of the banks.
module warp_taps
  import stream_pkg::*;
(
    input  logic        clk,
    input  logic        taps_write,
    input  logic [5:0]  taps_phase,
    input  word_t       taps_word,   // eight 16-bit numbers
    input  logic [8:0]  position,
    output logic [95:0] taps
);
  logic [95:0] narrowed, in_order;
  logic [2:0] first_bank;
  wire unused = &taps_word;

  ram #(.WIDTH(96), .DEPTH(64)) phases (
      .clk, .write(taps_write), .write_at(taps_phase), .write_data(narrowed),
      .read_at(position[5:0]), .read_data(in_order)
  );

  always_ff @(posedge clk) first_bank <= position[8:6];

  for (genvar k = 0; k < 8; k++) begin : bank
    wire [2:0] tap = 3'(k) - first_bank;
    logic [11:0] choices[8];
    for (genvar n = 0; n < 8; n++) assign choices[n] = in_order[12*n+:12];

    assign narrowed[12*k+:12] = taps_word[16*k+:12];
    always_ff @(posedge clk) taps[12*k+:12] <= choices[tap];
  end
endmodule
