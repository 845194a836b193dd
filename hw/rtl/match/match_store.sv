// Holds a window at its coordinates modulo 128, and gives any 16 pixels of a row 3 cycles later.
module match_store
  import stream_pkg::*;
(
    input  logic       clk,
    input  logic       write,
    input  piece_t     piece,
    input  logic [6:0] x,
    input  logic [6:0] y,
    output word_t      row
);
  word_t even, odd;
  logic [255:0] pair;
  logic [4:0] offset;
  logic [3:0] shift;

  wire [8:0] write_at = {piece.row, piece.col[2:1]};
  wire unused = piece.last;

  // The pixels lie in two neighbouring words, so in one of each bank.
  ram #(.WIDTH(128), .DEPTH(512)) even_words (
      .clk, .write(write && !piece.col[0]), .write_at, .write_data(piece.data),
      .read_at({y, x[6:5] + 2'(x[4])}), .read_data(even)
  );
  ram #(.WIDTH(128), .DEPTH(512)) odd_words (
      .clk, .write(write && piece.col[0]), .write_at, .write_data(piece.data),
      .read_at({y, x[6:5]}), .read_data(odd)
  );

  always_ff @(posedge clk) begin
    offset <= x[4:0];
    pair <= offset[4] ? {even, odd} : {odd, even};
    shift <= offset[3:0];
    row <= pair[{1'b0, shift, 3'b0}+:128];
  end
endmodule
