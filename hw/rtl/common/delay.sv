// Keeps control bits abreast of a pipeline. A reset empties it, so nothing of an aborted job comes out later.
module delay #(
    parameter int WIDTH  = 1,
    parameter int CYCLES = 2   // at least 2
) (
    input  logic             clk,
    input  logic             rst,
    input  logic [WIDTH-1:0] early,
    output logic [WIDTH-1:0] late
);
  logic [CYCLES*WIDTH-1:0] stages;

  always_ff @(posedge clk) stages <= rst ? '0 : {stages[(CYCLES-1)*WIDTH-1:0], early};

  assign late = stages[(CYCLES-1)*WIDTH+:WIDTH];
endmodule
