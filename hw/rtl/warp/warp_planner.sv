// Reads the job: the filter, then each plane and its mesh. Every cell becomes a window to read and a plan to walk.
// A cell takes at least 64 cycles to filter, so there is time to work one out over several.
module warp_planner
  import layout_pkg::*;
  import stream_pkg::*;
  import warp_pkg::*;
(
    input  logic       clk,
    input  logic       rst,
    output logic       past_limit,
    output list_t      list,
    input  logic       item_valid,
    output logic       item_pop,
    input  word_t      item,
    output logic       taps_write,
    output logic [5:0] taps_phase,
    input  logic       cell_room,
    output logic       window_valid,
    input  logic       window_ready,
    output window_t    window,
    output cell_t      planned
);
  localparam int PHASES = 64;

  enum logic [3:0] {HEADER, FILTER, ASK_PLANE, PLANE, ASK_MESH, LEFT, RIGHT, SETTLE, OFFER, DONE} state;
  warp_job_t job;
  warp_plane_t plane;
  logic [7:0] plane_index;
  logic [10:0] column;
  logic [11:0] stride;
  logic [1:0] settling;
  logic too_large;
  logic [15:0] nodes_left;
  addr_t target, row_target;

  wire takes_node = item_valid && (state == LEFT || state == RIGHT);
  wire ends_row = column == plane.last_cell;
  wire ends_plane = nodes_left == '0;
  wire ends_job = ends_plane && plane_index == job.last_plane;
  wire [11:0] columns = 12'(plane.last_cell) + 1'b1;
  wire [23:0] next_row_target = row_target + (plane.big ? {8'b0, stride, 4'b0} : {9'b0, stride, 3'b0});
  wire unused = &item;

  assign item_pop = takes_node || (item_valid && (state == HEADER || state == FILTER || state == PLANE));
  assign taps_write = item_valid && state == FILTER;
  assign window_valid = state == OFFER && cell_room && !too_large;
  assign past_limit = state == OFFER && too_large;
  assign list = state == HEADER ? {item_valid, 24'd1, 24'(PHASES)}
      : state == ASK_PLANE ? {1'b1, 24'(1 + PHASES) + 24'(plane_index), 24'd1}
      : {state == ASK_MESH, plane.mesh, 24'(plane.mesh_words)};

  always_ff @(posedge clk) begin
    if (takes_node) nodes_left <= nodes_left - 1'b1;
    case (state)
      HEADER: begin
        job <= item[$bits(job)-1:0];
        {plane_index, taps_phase, settling} <= '0;
        if (item_valid) state <= FILTER;
      end
      FILTER:
      if (item_valid) begin
        taps_phase <= taps_phase + 1'b1;
        if (&taps_phase) state <= ASK_PLANE;
      end
      ASK_PLANE: state <= PLANE;
      PLANE: begin
        plane <= item[$bits(plane)-1:0];
        if (item_valid) state <= ASK_MESH;
      end
      ASK_MESH: begin
        nodes_left <= plane.mesh_words;
        stride <= columns << plane.big;
        row_target <= plane.target;
        state <= LEFT;
      end
      LEFT: begin
        column <= '0;
        target <= row_target;
        if (item_valid) state <= RIGHT;
      end
      RIGHT: if (item_valid) state <= SETTLE;
      SETTLE: begin
        settling <= settling + 1'b1;
        if (&settling) state <= OFFER;
      end
      OFFER:
      if (window_valid && window_ready) begin
        column <= column + 1'b1;
        target <= target + (plane.big ? 24'd2 : 24'd1);
        if (ends_row) row_target <= next_row_target;
        if (ends_plane) plane_index <= plane_index + 1'b1;
        if (ends_job) state <= DONE;
        else if (ends_plane) state <= ASK_PLANE;
        else if (ends_row) state <= LEFT;
        else state <= RIGHT;
      end
      default: ;
    endcase
    if (rst) state <= HEADER;
  end

  // A word of the mesh is a node and the one below it, as four 32-bit numbers: x, y, x, y.
  logic [17:0] left, right, top, bottom, last_col, last_row;
  ramp_t x_ramp, y_ramp;

  warp_axis x_axis (
      .clk, .shift(takes_node), .upper(item[0+:24]), .lower(item[64+:24]), .big(plane.big),
      .least(left), .most(right), .ramp(x_ramp)
  );
  warp_axis y_axis (
      .clk, .shift(takes_node), .upper(item[32+:24]), .lower(item[96+:24]), .big(plane.big),
      .least(top), .most(bottom), .ramp(y_ramp)
  );

  wire [17:0] col = {{3{left[17]}}, left[17:3]};

  // The filter reads 7 px past the last position. A tile may be 8 words by 64 rows.
  always_ff @(posedge clk) begin
    last_col <= (right + 18'd7 - (left & ~18'd7)) >> 3;
    last_row <= bottom + 18'd7 - top;
    too_large <= last_col > 18'd7 || last_row > 18'd63;
  end

  assign window = {plane.source, plane.last_x, plane.last_y, col, top, last_col[2:0], last_row[6:0]};
  assign planned = {x_ramp, y_ramp, target, stride, plane.big, ends_job};
endmodule
