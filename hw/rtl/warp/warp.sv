// The mesh warp, at one pixel a cycle. For each cell of the mesh, the planner asks for the tile of the source that the
// cell reads. While one tile is filtered, the next is stored.
module warp
  import stream_pkg::*;
  import warp_pkg::*;
(
    input  logic    clk,
    input  logic    rst,
    output logic    past_limit,
    output list_t   list,
    input  logic    item_valid,
    output logic    item_pop,
    input  word_t   item,
    output logic    window_valid,
    input  logic    window_ready,
    output window_t window,
    input  logic    piece_valid,
    output logic    piece_ready,
    input  piece_t  piece,
    output put_t    put,
    input  logic    put_room
);
  localparam int FILTER_CYCLES = 14;

  cell_t planned, current;
  logic taps_write, cell_valid, cell_pop;
  logic [5:0] taps_phase;
  logic [3:0] queued;

  warp_planner planner (.cell_room(queued < 4'd8), .*);
  fifo #(.WIDTH(CELL_BITS), .DEPTH(8)) cells (
      .clk, .rst, .push(window_valid && window_ready), .tail(planned),
      .pop(cell_pop), .valid(cell_valid), .head(current), .level(queued)
  );

  // Tiles are counted modulo 4, and the low bit picks one of the two slots.
  logic [1:0] stored, used;
  wire store = piece_valid && piece_ready;
  assign piece_ready = stored - used != 2'd2;

  always_ff @(posedge clk) begin
    stored <= rst ? '0 : stored + 2'(store && piece.last);
    used <= rst ? '0 : used + 2'(cell_pop);
  end

  logic [11:0] x, y;
  logic [1023:0] samples;
  logic [15:0] pixel;
  addr_t addr, pixel_addr;
  logic step, ends_word, ends_row, pixel_valid, pixel_ends_word, pixel_ends_row, pixel_ends_job;

  warp_walker walker (.may_start(cell_valid && stored != used), .*);
  warp_store tiles (.write(store), .write_slot(stored[0]), .read_slot(used[0]), .x(x[11:6]), .y(y[11:6]), .*);
  warp_filter filter (.taps_word(item), .x(x[8:0]), .y(y[8:0]), .*);
  delay #(.WIDTH(28), .CYCLES(FILTER_CYCLES)) past_filter (
      .early({step, step && ends_word, ends_row, cell_pop && current.ends_job, addr}),
      .late({pixel_valid, pixel_ends_word, pixel_ends_row, pixel_ends_job, pixel_addr}), .*
  );

  logic [111:0] earlier;
  always_ff @(posedge clk) if (pixel_valid) earlier <= {pixel, earlier[111:16]};

  assign put = {pixel_ends_word, pixel_addr, pixel, earlier, pixel_ends_row, pixel_ends_job};
endmodule
