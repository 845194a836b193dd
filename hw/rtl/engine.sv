// One kernel, with the readers that it needs. It is held in reset between jobs.
module engine
  import layout_pkg::*;
  import stream_pkg::*;
#(
    parameter int KERNEL = KERNEL_WARP
) (
    input  logic       clk,
    input  logic       rst,
    output logic       finished,
    output logic       past_limit,

    output logic       ask_valid,
    input  logic       ask_ready,
    output addr_t      ask_addr,
    output logic [3:0] ask_last,
    output logic       ask_tag,       // 1 for the list, 0 for a window
    input  logic       got_valid,
    output logic       got_pop,
    input  word_t      got_word,
    input  logic       got_tag,

    output logic       put_valid,
    output addr_t      put_addr,
    output word_t      put_data,
    output logic       put_ends_run,
    input  logic       put_room
);
  list_t list;
  word_t item;
  put_t put;
  logic item_valid, item_pop, list_asks, window_asks, window_pops, window_has_turn;
  addr_t list_addr, window_addr;
  logic [3:0] list_last, window_last;

  // The list goes first, but never between the two halves of a request that the reader has begun.
  always_ff @(posedge clk) window_has_turn <= !rst && ask_valid && !ask_tag && !ask_ready;

  assign ask_tag = list_asks && !window_has_turn;
  assign ask_valid = list_asks || window_asks;
  assign ask_addr = ask_tag ? list_addr : window_addr;
  assign ask_last = ask_tag ? list_last : window_last;
  assign got_pop = (got_valid && got_tag) || window_pops;

  list_reader lists (
      .ask_valid(list_asks), .ask_ready(ask_ready && ask_tag), .ask_addr(list_addr), .ask_last(list_last),
      .got(got_valid && got_tag), .*
  );

  if (KERNEL == KERNEL_LENET) begin : lists_only
    assign {window_asks, window_addr, window_last, window_pops, past_limit} = '0;
    lenet kernel (.*);
  end else begin : with_windows
    window_t window;
    piece_t piece;
    logic window_valid, window_ready, piece_valid, piece_ready;

    window_reader #(.SAMPLE_BITS(KERNEL == KERNEL_WARP ? 16 : 8)) windows (
        .ask_valid(window_asks), .ask_ready(ask_ready && !ask_tag), .ask_addr(window_addr), .ask_last(window_last),
        .got_valid(got_valid && !got_tag), .got_pop(window_pops), .*
    );
    if (KERNEL == KERNEL_MATCH) begin : matching
      match kernel (.*);
    end else begin : warping
      warp kernel (.*);
    end
  end

  assign put_valid = put.valid && !rst;
  assign put_addr = put.addr;
  assign put_data = put.data;
  assign put_ends_run = put.ends_run;
  assign finished = put_valid && put.ends_job;
endmodule
