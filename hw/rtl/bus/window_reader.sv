// Asks for the part of each row of a window that lies within its plane. `window_padder` makes up the rest.
// A plane's rows are padded to whole words.
module window_reader
  import stream_pkg::*;
#(
    parameter int SAMPLE_BITS = 8
) (
    input  logic       clk,
    input  logic       rst,
    input  logic       window_valid,
    output logic       window_ready,
    input  window_t    window,
    output logic       piece_valid,
    input  logic       piece_ready,
    output piece_t     piece,

    output logic       ask_valid,
    input  logic       ask_ready,
    output addr_t      ask_addr,
    output logic [3:0] ask_last,
    input  logic       got_valid,
    output logic       got_pop,
    input  word_t      got_word
);
  localparam int LANE_BITS = $clog2(128 / SAMPLE_BITS);

  function automatic extent_t clamped(input logic [17:0] value, input extent_t most);
    clamped = value[17] ? '0 : value > 18'(most) ? most : value[13:0];
  endfunction

  enum logic [2:0] {IDLE, CLAMP, MULTIPLY, ADD, ROWS} state;
  window_t held;
  logic [17:0] end_col, row;
  logic [6:0] rows_left;
  extent_t first_word, end_word, first_row, stride;
  addr_t row_offset, row_start;
  logic shape_room;

  wire [13:0] last_word = held.last_x >> LANE_BITS;

  assign window_ready = state == IDLE && shape_room;
  assign ask_valid = state == ROWS;

  always_ff @(posedge clk) begin
    case (state)
      IDLE: begin
        held <= window;
        end_col <= window.col + 18'(window.last_col);
        if (window_valid && window_ready) state <= CLAMP;
      end
      CLAMP: begin
        first_word <= clamped(held.col, last_word);
        end_word <= clamped(end_col, last_word);
        first_row <= clamped(held.row, held.last_y);
        stride <= last_word + 1'b1;
        state <= MULTIPLY;
      end
      MULTIPLY: begin
        row_offset <= 24'(first_row) * 24'(stride);
        row_start <= held.plane + 24'(first_word);
        ask_last <= 4'(end_word - first_word);
        state <= ADD;
      end
      ADD: begin
        ask_addr <= row_start + row_offset;
        row <= held.row;
        rows_left <= held.last_row;
        state <= ROWS;
      end
      default:
      if (ask_ready) begin
        if (row < 18'(held.last_y)) ask_addr <= ask_addr + 24'(stride);  // unsigned, so false above the plane too
        row <= row + 1'b1;
        rows_left <= rows_left - 1'b1;
        if (rows_left == '0) state <= IDLE;
      end
    endcase
    if (rst) state <= IDLE;
  end

  // How many of the window's columns lie left of the plane, and how many are not right of it.
  logic [3:0] lead, reach;
  wire shape_push = state == ADD;

  always_ff @(posedge clk) begin
    lead <= 4'(clamped(-held.col, 14'd8));
    reach <= 4'(clamped(18'(stride) - held.col, 14'd9));
  end

  window_padder #(.SAMPLE_BITS(SAMPLE_BITS)) padder (
      .col(held.col[2:0]), .row(held.row[6:0]), .last_col(held.last_col),
      .last_row(held.last_row), .last_lane(held.last_x[LANE_BITS-1:0]), .*
  );
endmodule
