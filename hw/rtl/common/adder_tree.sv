// Adds N terms in log2(N) cycles, with a new sum every cycle.
module adder_tree #(
    parameter int N      = 8,  // a power of two
    parameter int WIDTH  = 8,
    parameter bit SIGNED = 1
) (
    input  logic                       clk,
    input  logic [N*WIDTH-1:0]         terms,
    output logic [WIDTH+$clog2(N)-1:0] sum
);
  localparam int LEVELS = $clog2(N);

  for (genvar level = 0; level <= LEVELS; level++) begin : tier
    for (genvar i = 0; i < N >> level; i++) begin : node
      logic [WIDTH+level-1:0] value;
      if (level == 0) begin : leaf
        assign value = terms[i*WIDTH+:WIDTH];
      end else begin : adder
        localparam int TOP = WIDTH + level - 2;
        wire [TOP:0] a = tier[level-1].node[2*i].value;
        wire [TOP:0] b = tier[level-1].node[2*i+1].value;
        always_ff @(posedge clk) value <= {SIGNED && a[TOP], a} + {SIGNED && b[TOP], b};
      end
    end
  end

  assign sum = tier[LEVELS].node[0].value;
endmodule
