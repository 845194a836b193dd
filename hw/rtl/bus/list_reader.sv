// Streams a run of words ahead of its user. Out of reset the run is word 0 alone: the job's header.
// A new list may start once the last one has been taken.
module list_reader
  import stream_pkg::*;
(
    input  logic       clk,
    input  logic       rst,
    input  list_t      list,
    output logic       item_valid,
    input  logic       item_pop,
    output word_t      item,

    output logic       ask_valid,
    input  logic       ask_ready,
    output addr_t      ask_addr,
    output logic [3:0] ask_last,
    input  logic       got,
    input  word_t      got_word
);
  localparam int DEPTH = 64;

  addr_t remaining;
  logic [6:0] promised, unused_level;
  wire asked = ask_valid && ask_ready;
  wire [4:0] chunk = {1'b0, ask_last} + 1'b1;

  // Room is set aside before asking. Words that had to wait would block the windows behind them.
  always_ff @(posedge clk)
    if (rst) begin
      ask_valid <= 1'b0;
      ask_addr <= '0;
      remaining <= 24'd1;
    end else if (list.start) begin
      ask_addr <= list.addr;
      remaining <= list.count;
    end else if (asked) begin
      ask_valid <= 1'b0;
      ask_addr <= ask_addr + 24'(chunk);
      remaining <= remaining - 24'(chunk);
    end else if (remaining != '0 && promised <= 7'(DEPTH - 16)) begin
      ask_valid <= 1'b1;
      ask_last <= remaining[23:4] != '0 ? 4'd15 : remaining[3:0] - 1'b1;
    end

  always_ff @(posedge clk) promised <= rst ? '0 : promised + (asked ? 7'(chunk) : '0) - 7'(item_pop);

  fifo #(.WIDTH(128), .DEPTH(DEPTH)) items (
      .clk, .rst, .push(got), .tail(got_word), .pop(item_pop), .valid(item_valid), .head(item), .level(unused_level)
  );
endmodule
