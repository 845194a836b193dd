// Gathers words into AXI bursts. A burst starts only when all of its words are here, so an abort can always finish it.
module axi_writer
  import stream_pkg::*;
(
    input  logic        clk,
    input  logic        rst,           // only while `quiet`
    input  logic [27:0] first_page,
    input  logic [15:0] pages,
    output logic        quiet,
    output logic        error,
    output logic        out_of_range,

    input  logic        put_valid,
    input  addr_t       put_addr,
    input  word_t       put_data,
    input  logic        put_ends_run,
    output logic        put_room,      // for at least 12 more words

    output logic [39:0] awaddr,
    output logic [7:0]  awlen,
    output logic        awvalid,
    input  logic        awready,
    output word_t       wdata,
    output logic        wlast,
    output logic        wvalid,
    input  logic        wready,
    input  logic [1:0]  bresp,
    input  logic        bvalid,
    output logic        bready
);
  localparam int DEPTH = 32;

  logic [2:0] gathered;
  logic [5:0] unsent, unanswered, word_level, unused_level;
  logic word_valid;

  wire outside = put_addr[23:8] >= pages;
  wire accept = put_valid && !outside && !out_of_range;
  wire ends_burst = put_ends_run || &put_addr[7:0];
  wire close = accept && ends_burst;
  wire [39:0] burst_addr = {first_page + 28'(put_addr[23:8]), put_addr[7:0] - 8'(gathered), 4'b0};

  fifo #(.WIDTH(48), .DEPTH(DEPTH)) bursts (
      .clk, .rst, .push(close), .tail({burst_addr, 8'(gathered)}),
      .pop(awready), .valid(awvalid), .head({awaddr, awlen}), .level(unused_level)
  );
  fifo #(.WIDTH(129), .DEPTH(DEPTH)) words (
      .clk, .rst, .push(accept), .tail({ends_burst, put_data}),
      .pop(wvalid && wready), .valid(word_valid), .head({wlast, wdata}), .level(word_level)
  );

  always_ff @(posedge clk)
    if (rst) begin
      gathered <= '0;
      unsent <= '0;
      unanswered <= '0;
      out_of_range <= 1'b0;
    end else begin
      if (accept) gathered <= ends_burst ? '0 : gathered + 1'b1;
      unsent <= unsent + 6'(close) - 6'(wvalid && wready && wlast);
      unanswered <= unanswered + 6'(close) - 6'(bvalid);
      if (put_valid && outside) out_of_range <= 1'b1;
    end

  always_ff @(posedge clk) put_room <= word_level < 6'(DEPTH / 2) && unanswered < 6'(DEPTH / 2);

  assign wvalid = word_valid && unsent != '0;
  assign bready = 1'b1;
  assign error = bvalid && bresp != 2'b00;
  assign quiet = unanswered == '0;
endmodule
