// Keeps the candidate with the least sum. A tie goes to the least |dx| + |dy|, then the least dy, then the least dx.
module match_best
  import stream_pkg::*;
(
    input  logic        clk,
    input  logic        rst,
    input  logic        sum_valid,
    input  logic        sum_is_last,
    input  logic [15:0] sum,
    input  logic [6:0]  sum_dx,
    input  logic [6:0]  sum_dy,
    output logic        found,
    output word_t       result        // three 32-bit numbers: dx, dy, sum
);
  // With the sign bits turned over, the whole order is that of one unsigned number.
  localparam logic [6:0] SIGN = 7'h40;

  typedef struct packed {
    logic [15:0] sum;
    logic [6:0]  distance;
    logic [6:0]  dy;
    logic [6:0]  dx;
  } rank_t;

  function automatic logic [6:0] magnitude(input logic [6:0] value);
    magnitude = value[6] ? -value : value;
  endfunction

  rank_t rank, best;
  logic ranked, ranked_last;

  always_ff @(posedge clk) begin
    rank <= {sum, magnitude(sum_dx) + magnitude(sum_dy), sum_dy ^ SIGN, sum_dx ^ SIGN};
    {ranked, ranked_last, found} <= rst ? '0 : {sum_valid, sum_is_last, ranked_last};
    if (rst || found) best <= '1;
    else if (ranked && rank < best) best <= rank;
  end

  wire [6:0] dx = best.dx ^ SIGN;
  wire [6:0] dy = best.dy ^ SIGN;
  assign result = {48'b0, best.sum, {25{dy[6]}}, dy, {25{dx[6]}}, dx};
endmodule
