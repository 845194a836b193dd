// Searches for one block at a time. For each dx the area's rows stream past the block, and from the 16th row on every
// cycle completes one candidate.
module match_search
  import stream_pkg::*;
(
    input  logic        clk,
    input  logic        rst,
    input  logic [5:0]  radius,
    input  logic        may_start,
    input  logic [13:0] block_origin,  // the low 7 bits of y, then of x
    input  logic [13:0] area_origin,
    output logic        origins_pop,
    input  logic        piece_valid,
    output logic        piece_ready,
    input  piece_t      piece,
    output logic        found,
    output word_t       result
);
  localparam int STORE_CYCLES = 3;
  localparam int ARRAY_CYCLES = 6;

  enum logic [2:0] {IDLE, STORE_BLOCK, READ_BLOCK, STORE_AREA, SEARCH} state;
  logic [6:0] x, y, dx, dy;  // dx and dy are signed
  logic [3:0] warm_up;       // rows still to come before the first candidate

  wire [6:0] least = -7'(radius);
  wire stored = piece_valid && piece.last;
  wire reads_block = state == READ_BLOCK;
  wire candidate = state == SEARCH && warm_up == '0;
  wire ends_column = candidate && dy == 7'(radius);

  assign piece_ready = state == STORE_BLOCK || state == STORE_AREA;
  assign origins_pop = ends_column && dx == 7'(radius);

  always_ff @(posedge clk) begin
    case (state)
      IDLE: if (may_start) state <= STORE_BLOCK;
      STORE_BLOCK: begin
        {y, x} <= block_origin;
        warm_up <= 4'd15;
        if (stored) state <= READ_BLOCK;
      end
      READ_BLOCK: begin
        y <= y + 1'b1;
        warm_up <= warm_up - 1'b1;
        if (warm_up == '0) state <= STORE_AREA;
      end
      STORE_AREA: begin
        {y, x} <= area_origin;
        {dy, dx} <= {least, least};
        warm_up <= 4'd15;
        if (stored) state <= SEARCH;
      end
      default:
      if (ends_column) begin
        {y, x} <= {area_origin[13:7], x + 1'b1};
        {dy, dx} <= {least, dx + 1'b1};
        warm_up <= 4'd15;
        if (origins_pop) state <= IDLE;
      end else begin
        y <= y + 1'b1;
        if (candidate) dy <= dy + 1'b1;
        else warm_up <= warm_up - 1'b1;
      end
    endcase
    if (rst) state <= IDLE;
  end

  word_t row;
  logic row_is_block, sum_valid, sum_is_last;
  logic [15:0] sum;
  logic [6:0] sum_dx, sum_dy;

  match_store store (.write(piece_valid && piece_ready), .*);
  delay #(.CYCLES(STORE_CYCLES)) past_store (.early(reads_block), .late(row_is_block), .*);
  match_array array (.*);
  delay #(.WIDTH(16), .CYCLES(STORE_CYCLES + ARRAY_CYCLES)) past_array (
      .early({candidate, origins_pop, dx, dy}), .late({sum_valid, sum_is_last, sum_dx, sum_dy}), .*
  );
  match_best choice (.*);
endmodule
