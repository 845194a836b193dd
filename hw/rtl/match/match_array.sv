// Compares each row with all 16 rows of the block at once. Partial sums move one stage a cycle, so 6 cycles after a
// row goes in, `sum` is that of the candidate which ends with it.
module match_array
  import stream_pkg::*;
(
    input  logic        clk,
    input  word_t       row,
    input  logic        row_is_block,
    output logic [15:0] sum
);
  for (genvar k = 0; k < 16; k++) begin : stage
    word_t block_row, next_block_row, differences;
    logic [11:0] row_sum;
    logic [15:0] total, carried;

    for (genvar i = 0; i < 16; i++) begin : pixel
      wire [8:0] change = {1'b0, row[8*i+:8]} - {1'b0, block_row[8*i+:8]};
      always_ff @(posedge clk) differences[8*i+:8] <= (change[7:0] ^ {8{change[8]}}) + 8'(change[8]);
    end
    adder_tree #(.N(16), .WIDTH(8), .SIGNED(0)) tree (.clk, .terms(differences), .sum(row_sum));

    if (k == 0) assign carried = '0;
    else assign carried = stage[k-1].total;
    if (k == 15) assign next_block_row = row;
    else assign next_block_row = stage[k+1].block_row;

    always_ff @(posedge clk) begin
      if (row_is_block) block_row <= next_block_row;
      total <= carried + 16'(row_sum);
    end
  end

  assign sum = stage[15].total;
endmodule
