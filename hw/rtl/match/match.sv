// Full-search block matching at one candidate a cycle. This module reads the job and asks for each block's two
// windows, well ahead of the search.
module match
  import layout_pkg::*;
  import stream_pkg::*;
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
  enum logic [2:0] {HEADER, START, PLANES, BLOCK, ASK_BLOCK, ASK_AREA} state;
  match_job_t job;
  match_planes_t planes;
  logic [17:0] block_x, block_y, area_x, area_y;
  logic [6:0] span;  // the area's side, less one
  logic [3:0] queued;

  wire next_block = state == BLOCK && item_valid && queued < 4'd8;
  wire [6:0] area_end = 7'(area_x[3:0]) + span;
  wire unused = &{item, area_end[3:0]};

  assign item_pop = (item_valid && (state == HEADER || state == PLANES)) || next_block;
  assign past_limit = state == START && job.radius > 6'(MATCH_MAX_RADIUS);
  assign list = {state == START, 24'd1, 24'(job.blocks) + 1'b1};
  assign window_valid = state == ASK_BLOCK || state == ASK_AREA;
  assign window = state == ASK_BLOCK
      ? {planes.current_at, planes.current_last_x, planes.current_last_y, {4{block_x[17]}}, block_x[17:4], block_y,
         3'(block_x[3:0] != '0), 7'd15}
      : {planes.reference_at, planes.reference_last_x, planes.reference_last_y, {4{area_x[17]}}, area_x[17:4], area_y,
         area_end[6:4], span};

  always_ff @(posedge clk) begin
    case (state)
      HEADER: begin
        job <= item[$bits(job)-1:0];
        if (item_valid) state <= START;
      end
      START: begin
        span <= {job.radius, 1'b0} + 7'd15;
        state <= PLANES;
      end
      PLANES: begin
        planes <= item[$bits(planes)-1:0];
        if (item_valid) state <= BLOCK;
      end
      BLOCK: begin  // four 32-bit numbers: x, y, rx, ry
        block_x <= item[0+:18];
        block_y <= item[32+:18];
        area_x <= item[64+:18] - 18'(job.radius);
        area_y <= item[96+:18] - 18'(job.radius);
        if (next_block) state <= ASK_BLOCK;
      end
      ASK_BLOCK: if (window_ready) state <= ASK_AREA;
      default: if (window_ready) state <= BLOCK;
    endcase
    if (rst) state <= HEADER;
  end

  logic origins_valid, origins_pop, found;
  logic [13:0] block_origin, area_origin;
  word_t result;
  wire block_asked = state == ASK_BLOCK && window_ready;

  fifo #(.WIDTH(28), .DEPTH(8)) origins (
      .clk, .rst, .push(block_asked),
      .tail({block_y[6:0], block_x[6:0], area_y[6:0], area_x[6:0]}),
      .pop(origins_pop), .valid(origins_valid), .head({block_origin, area_origin}), .level(queued)
  );
  match_search search (.radius(job.radius), .may_start(origins_valid && put_room), .*);

  logic [15:0] results;
  always_ff @(posedge clk) results <= rst ? '0 : results + 16'(found);

  assign put = {found, job.results + 24'(results), result, 1'b1, results + 1'b1 == job.blocks};
endmodule
