// Two tiles of 64 x 64 samples, at their coordinates modulo 64. It gives the 8 x 8 samples from (x, y) 2 cycles later.
// Bank (column, row) holds the samples with those coordinates modulo 8, so any 8 x 8 take one from each bank. They
// come out in the order of the banks: it is cheaper to turn the filter's taps than to turn the samples.
module warp_store
  import stream_pkg::*;
(
    input  logic          clk,
    input  logic          write,
    input  logic          write_slot,
    input  piece_t        piece,
    input  logic          read_slot,
    input  logic [5:0]    x,
    input  logic [5:0]    y,
    output logic [1023:0] samples      // column by column
);
  logic slot;
  word_t data;

  wire [6:0] write_at = {write_slot, piece.row[5:3], piece.col};
  wire [2:0] write_row = piece.row[2:0];
  wire unused = &{piece.row[6], piece.last};

  assign data = piece.data;
  always_ff @(posedge clk) slot <= read_slot;

  for (genvar k = 0; k < 8; k++) begin : eighth
    logic [2:0] of_x, of_y;
    always_ff @(posedge clk) begin
      of_x <= 3'((x + 6'(7 - k)) >> 3);
      of_y <= 3'((y + 6'(7 - k)) >> 3);
    end
  end

  for (genvar column = 0; column < 8; column++) begin : columns
    for (genvar row = 0; row < 8; row++) begin : rows
      wire [6:0] read_at = {slot, eighth[row].of_y, eighth[column].of_x};
      wire selected = write && write_row == row;
      ram #(.WIDTH(16), .DEPTH(128)) bank (
          .clk, .write(selected), .write_at, .write_data(data[16*column+:16]),
          .read_at, .read_data(samples[128*column+16*row+:16])
      );
    end
  end
endmodule
