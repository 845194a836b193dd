// Turns the words that were read for a window into the whole window, by repeating the first and last sample of a row.
module window_padder
  import stream_pkg::*;
#(
    parameter int SAMPLE_BITS = 8
) (
    input  logic                               clk,
    input  logic                               rst,
    input  logic                               shape_push,
    output logic                               shape_room,
    input  logic [2:0]                         col,
    input  logic [6:0]                         row,
    input  logic [2:0]                         last_col,
    input  logic [6:0]                         last_row,
    input  logic [3:0]                         lead,
    input  logic [3:0]                         reach,
    input  logic [$clog2(128/SAMPLE_BITS)-1:0] last_lane,
    input  logic                               got_valid,
    output logic                               got_pop,
    input  word_t                              got_word,
    output logic                               piece_valid,
    input  logic                               piece_ready,
    output piece_t                             piece
);
  localparam int LANES = 128 / SAMPLE_BITS;
  localparam int LANE_BITS = $clog2(LANES);

  logic shape_valid;
  logic [2:0] first_col, end_col, across;
  logic [6:0] first_row, end_row, down;
  logic [3:0] left_words, reached_words, level;
  logic [LANE_BITS-1:0] edge_lane;

  wire step = shape_valid && got_valid && (!piece_valid || piece_ready);
  wire ends_row = across == end_col;
  wire ends_window = ends_row && down == end_row;
  wire [3:0] count = 4'(across) + 1'b1;
  wire left_of_plane = count <= left_words;
  wire right_of_plane = count > reached_words;
  wire on_edge = count == reached_words;

  fifo #(.WIDTH(28 + LANE_BITS), .DEPTH(8)) shapes (
      .clk, .rst, .push(shape_push), .tail({col, row, last_col, last_row, lead, reach, last_lane}),
      .pop(step && ends_window), .valid(shape_valid),
      .head({first_col, first_row, end_col, end_row, left_words, reached_words, edge_lane}), .level
  );

  assign shape_room = level < 4'd8;
  assign got_pop = step && (ends_row || !(left_of_plane || on_edge || right_of_plane));

  word_t padded;
  wire [LANE_BITS-1:0] filler_lane = left_of_plane ? '0 : edge_lane;
  wire [SAMPLE_BITS-1:0] filler = got_word[filler_lane*SAMPLE_BITS+:SAMPLE_BITS];
  wire [LANES-1:0] past_edge = ~LANES'(1) << edge_lane;
  for (genvar lane = 0; lane < LANES; lane++) begin : pad
    wire outside = left_of_plane || right_of_plane || (on_edge && past_edge[lane]);
    assign padded[lane*SAMPLE_BITS+:SAMPLE_BITS] = outside ? filler : got_word[lane*SAMPLE_BITS+:SAMPLE_BITS];
  end

  always_ff @(posedge clk)
    if (rst) begin
      piece_valid <= 1'b0;
      across <= '0;
      down <= '0;
    end else if (step) begin
      piece_valid <= 1'b1;
      piece <= {padded, first_col + across, first_row + down, ends_window};
      across <= ends_row ? '0 : across + 1'b1;
      if (ends_row) down <= ends_window ? '0 : down + 1'b1;
    end else if (piece_ready) piece_valid <= 1'b0;
endmodule
