// Turns requests of up to 16 words into AXI bursts, and hands the words on in order, each with its request's tag.
// A burst goes out only once there is room for its words, so the read channel is never held up.
module axi_reader
  import stream_pkg::*;
(
    input  logic        clk,
    input  logic        rst,           // only while `quiet`
    input  logic        run,
    input  logic [27:0] first_page,
    input  logic [15:0] pages,
    output logic        quiet,
    output logic        error,
    output logic        out_of_range,

    input  logic        ask_valid,
    output logic        ask_ready,
    input  addr_t       ask_addr,
    input  logic [3:0]  ask_last,      // the number of words, less one
    input  logic        ask_tag,
    output logic        got_valid,
    input  logic        got_pop,
    output word_t       got_word,
    output logic        got_tag,

    output logic [39:0] araddr,
    output logic [7:0]  arlen,
    output logic        arvalid,
    input  logic        arready,
    input  word_t       rdata,
    input  logic [1:0]  rresp,
    input  logic        rlast,
    input  logic        rvalid,
    output logic        rready
);
  localparam int WORDS = 512;
  localparam int BURSTS = 32;

  // No burst may cross a 4 KiB page, so a request that does is cut in two.
  logic second_half;
  wire [4:0] reach = {1'b0, ask_addr[3:0]} + {1'b0, ask_last};
  wire first_half = &ask_addr[7:4] && reach[4] && !second_half;

  logic burst_valid, burst_tag, room;
  logic [15:0] burst_page;
  logic [7:0] burst_word;
  logic [3:0] burst_last;
  wire outside = burst_page >= pages;
  wire issue = burst_valid && run && room && !outside && (!arvalid || arready);
  wire advance = !burst_valid || issue;

  assign ask_ready = advance && !first_half;
  assign out_of_range = burst_valid && outside;

  always_ff @(posedge clk)
    if (rst) begin
      burst_valid <= 1'b0;
      second_half <= 1'b0;
    end else if (advance) begin
      burst_valid <= ask_valid;
      second_half <= ask_valid && first_half;
      burst_tag <= ask_tag;
      burst_page <= ask_addr[23:8] + 16'(second_half);
      burst_word <= second_half ? '0 : ask_addr[7:0];
      burst_last <= first_half ? ~ask_addr[3:0] : second_half ? reach[3:0] : ask_last;
    end

  always_ff @(posedge clk) begin
    arvalid <= !rst && (issue || (arvalid && !arready));
    if (issue) begin
      araddr <= {first_page + 28'(burst_page), burst_word, 4'b0};
      arlen <= 8'(burst_last);
    end
  end

  logic tag_valid, tag;
  logic [$clog2(BURSTS):0] open_bursts;
  logic [$clog2(WORDS):0] promised, unused_level;

  fifo #(.WIDTH(1), .DEPTH(BURSTS)) tags (
      .clk, .rst, .push(issue), .tail(burst_tag),
      .pop(rvalid && rlast), .valid(tag_valid), .head(tag), .level(open_bursts)
  );
  fifo #(.WIDTH(129), .DEPTH(WORDS)) words (
      .clk, .rst, .push(rvalid), .tail({tag, rdata}),
      .pop(got_pop), .valid(got_valid), .head({got_tag, got_word}), .level(unused_level)
  );

  // `room` is a cycle old, so it allows for two more bursts.
  always_ff @(posedge clk) begin
    promised <= rst ? '0 : promised + (issue ? 10'(burst_last) + 1'b1 : '0) - 10'(got_pop);
    room <= promised <= 10'(WORDS - 32) && open_bursts <= 6'(BURSTS - 2);
  end

  assign rready = 1'b1;
  assign error = rvalid && rresp != 2'b00;
  assign quiet = !tag_valid && open_bursts == '0;
endmodule
