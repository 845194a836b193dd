// One write port and one registered read port.
module ram #(
    parameter int WIDTH = 8,
    parameter int DEPTH = 16
) (
    input  logic                     clk,
    input  logic                     write,
    input  logic [$clog2(DEPTH)-1:0] write_at,
    input  logic [WIDTH-1:0]         write_data,
    input  logic [$clog2(DEPTH)-1:0] read_at,
    output logic [WIDTH-1:0]         read_data
);
  logic [WIDTH-1:0] entries[DEPTH];

  always_ff @(posedge clk) begin
    if (write) entries[write_at] <= write_data;
    read_data <= entries[read_at];
  end
endmodule
