// One core: AXI-Lite control, an AXI master, and the kernel that KERNEL selects.
// This file is plain Verilog because a Vivado block design takes no SystemVerilog at the top of a module reference.
module overfly_core #(
    parameter integer KERNEL = 0
) (
    (* X_INTERFACE_PARAMETER = "ASSOCIATED_BUSIF s_axi:m_axi, ASSOCIATED_RESET aresetn" *)
    input  wire         aclk,
    input  wire         aresetn,
    output wire         busy,

    input  wire [11:0]  s_axi_awaddr,
    input  wire         s_axi_awvalid,
    output wire         s_axi_awready,
    input  wire [31:0]  s_axi_wdata,
    input  wire [3:0]   s_axi_wstrb,
    input  wire         s_axi_wvalid,
    output wire         s_axi_wready,
    output wire [1:0]   s_axi_bresp,
    output wire         s_axi_bvalid,
    input  wire         s_axi_bready,
    input  wire [11:0]  s_axi_araddr,
    input  wire         s_axi_arvalid,
    output wire         s_axi_arready,
    output wire [31:0]  s_axi_rdata,
    output wire [1:0]   s_axi_rresp,
    output wire         s_axi_rvalid,
    input  wire         s_axi_rready,

    // Vivado takes a module reference to have one transaction open at a time unless it is told otherwise.
    (* X_INTERFACE_PARAMETER = "NUM_READ_OUTSTANDING 16, NUM_WRITE_OUTSTANDING 16, MAX_BURST_LENGTH 16" *)
    output wire [0:0]   m_axi_awid,
    output wire [39:0]  m_axi_awaddr,
    output wire [7:0]   m_axi_awlen,
    output wire [2:0]   m_axi_awsize,
    output wire [1:0]   m_axi_awburst,
    output wire [3:0]   m_axi_awcache,
    output wire [2:0]   m_axi_awprot,
    output wire         m_axi_awvalid,
    input  wire         m_axi_awready,
    output wire [127:0] m_axi_wdata,
    output wire [15:0]  m_axi_wstrb,
    output wire         m_axi_wlast,
    output wire         m_axi_wvalid,
    input  wire         m_axi_wready,
    input  wire [0:0]   m_axi_bid,
    input  wire [1:0]   m_axi_bresp,
    input  wire         m_axi_bvalid,
    output wire         m_axi_bready,
    output wire [0:0]   m_axi_arid,
    output wire [39:0]  m_axi_araddr,
    output wire [7:0]   m_axi_arlen,
    output wire [2:0]   m_axi_arsize,
    output wire [1:0]   m_axi_arburst,
    output wire [3:0]   m_axi_arcache,
    output wire [2:0]   m_axi_arprot,
    output wire         m_axi_arvalid,
    input  wire         m_axi_arready,
    input  wire [0:0]   m_axi_rid,
    input  wire [127:0] m_axi_rdata,
    input  wire [1:0]   m_axi_rresp,
    input  wire         m_axi_rlast,
    input  wire         m_axi_rvalid,
    output wire         m_axi_rready
);
  // One ID, 16-byte beats, incrementing bursts, normal bufferable memory, non-secure data.
  localparam [12:0] ATTRIBUTES = {1'b0, 3'd4, 2'b01, 4'b0011, 3'b010};

  assign {m_axi_awid, m_axi_awsize, m_axi_awburst, m_axi_awcache, m_axi_awprot} = ATTRIBUTES;
  assign {m_axi_arid, m_axi_arsize, m_axi_arburst, m_axi_arcache, m_axi_arprot} = ATTRIBUTES;
  assign m_axi_wstrb = 16'hffff;
  wire unused = &{m_axi_bid, m_axi_rid};

  wire [27:0] first_page;
  wire [15:0] pages;
  wire run, finished, past_limit;
  wire reads_quiet, read_error, read_outside, writes_quiet, write_error, write_outside;
  wire ask_valid, ask_ready, ask_tag, got_valid, got_pop, got_tag, put_valid, put_ends_run, put_room;
  wire [3:0] ask_last;
  wire [23:0] ask_addr, put_addr;
  wire [127:0] got_word, put_data;

  control #(.KERNEL(KERNEL)) registers (
      .clk(aclk), .rst(!aresetn),
      .awaddr(s_axi_awaddr), .awvalid(s_axi_awvalid), .awready(s_axi_awready),
      .wdata(s_axi_wdata), .wstrb(s_axi_wstrb), .wvalid(s_axi_wvalid), .wready(s_axi_wready),
      .bresp(s_axi_bresp), .bvalid(s_axi_bvalid), .bready(s_axi_bready),
      .araddr(s_axi_araddr), .arvalid(s_axi_arvalid), .arready(s_axi_arready),
      .rdata(s_axi_rdata), .rresp(s_axi_rresp), .rvalid(s_axi_rvalid), .rready(s_axi_rready),
      .first_page(first_page), .pages(pages), .busy(busy), .run(run), .finished(finished),
      .bus_quiet(reads_quiet && writes_quiet), .read_error(read_error), .write_error(write_error),
      .out_of_range(read_outside || write_outside), .past_limit(past_limit)
  );

  axi_reader reader (
      .clk(aclk), .rst(!busy), .run(run), .first_page(first_page), .pages(pages),
      .quiet(reads_quiet), .error(read_error), .out_of_range(read_outside),
      .ask_valid(ask_valid), .ask_ready(ask_ready), .ask_addr(ask_addr), .ask_last(ask_last), .ask_tag(ask_tag),
      .got_valid(got_valid), .got_pop(got_pop), .got_word(got_word), .got_tag(got_tag),
      .araddr(m_axi_araddr), .arlen(m_axi_arlen), .arvalid(m_axi_arvalid), .arready(m_axi_arready),
      .rdata(m_axi_rdata), .rresp(m_axi_rresp), .rlast(m_axi_rlast), .rvalid(m_axi_rvalid), .rready(m_axi_rready)
  );

  axi_writer writer (
      .clk(aclk), .rst(!busy), .first_page(first_page), .pages(pages),
      .quiet(writes_quiet), .error(write_error), .out_of_range(write_outside),
      .put_valid(put_valid), .put_addr(put_addr), .put_data(put_data), .put_ends_run(put_ends_run),
      .put_room(put_room),
      .awaddr(m_axi_awaddr), .awlen(m_axi_awlen), .awvalid(m_axi_awvalid), .awready(m_axi_awready),
      .wdata(m_axi_wdata), .wlast(m_axi_wlast), .wvalid(m_axi_wvalid), .wready(m_axi_wready),
      .bresp(m_axi_bresp), .bvalid(m_axi_bvalid), .bready(m_axi_bready)
  );

  engine #(.KERNEL(KERNEL)) worker (
      .clk(aclk), .rst(!run), .finished(finished), .past_limit(past_limit),
      .ask_valid(ask_valid), .ask_ready(ask_ready), .ask_addr(ask_addr), .ask_last(ask_last), .ask_tag(ask_tag),
      .got_valid(got_valid), .got_pop(got_pop), .got_word(got_word), .got_tag(got_tag),
      .put_valid(put_valid), .put_addr(put_addr), .put_data(put_data), .put_ends_run(put_ends_run),
      .put_room(put_room)
  );
endmodule
