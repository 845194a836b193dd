// A queue whose oldest entry stands in an output register. The user pushes only while `level` shows room.
module fifo #(
    parameter int WIDTH = 8,
    parameter int DEPTH = 16  // a power of two
) (
    input  logic                   clk,
    input  logic                   rst,
    input  logic                   push,
    input  logic [WIDTH-1:0]       tail,
    input  logic                   pop,
    output logic                   valid,
    output logic [WIDTH-1:0]       head,
    output logic [$clog2(DEPTH):0] level   // the entries behind the head
);
  localparam int BITS = $clog2(DEPTH);

  logic [WIDTH-1:0] entries[DEPTH];
  logic [BITS-1:0] write_at, read_at;
  wire refill = level != '0 && (!valid || pop);

  always_ff @(posedge clk) begin
    if (push) entries[write_at] <= tail;
    if (refill) head <= entries[read_at];
  end

  always_ff @(posedge clk)
    if (rst) begin
      write_at <= '0;
      read_at <= '0;
      level <= '0;
      valid <= 1'b0;
    end else begin
      if (push) write_at <= write_at + 1'b1;
      if (refill) read_at <= read_at + 1'b1;
      if (push != refill) level <= push ? level + 1'b1 : level - 1'b1;
      valid <= refill || (valid && !pop);
    end
endmodule
