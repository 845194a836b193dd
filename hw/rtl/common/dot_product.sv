// The sum of N signed products in 2 + log2(N) cycles. The first two are a DSP slice's input and product registers.
module dot_product #(
    parameter int N = 8,
    parameter int A = 16,
    parameter int B = 12
) (
    input  logic                     clk,
    input  logic [N*A-1:0]           a,
    input  logic [N*B-1:0]           b,
    output logic [A+B+$clog2(N)-1:0] sum
);
  logic [N*(A+B)-1:0] terms;

  for (genvar i = 0; i < N; i++) begin : slice
    logic signed [A-1:0] left;
    logic signed [B-1:0] right;
    always_ff @(posedge clk) begin
      left <= a[i*A+:A];
      right <= b[i*B+:B];
      terms[i*(A+B)+:A+B] <= left * right;
    end
  end

  adder_tree #(.N(N), .WIDTH(A + B)) tree (.*);
endmodule
