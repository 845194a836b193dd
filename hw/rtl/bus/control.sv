// The AXI-Lite registers and the life of a job: idle, running, then draining until the bus is quiet.
// Every address is answered at any time, because a slave that stays silent locks up the whole Zynq.
module control
  import layout_pkg::*;
#(
    parameter int KERNEL = KERNEL_WARP
) (
    input  logic        clk,
    input  logic        rst,
    input  logic [11:0] awaddr,
    input  logic        awvalid,
    output logic        awready,
    input  logic [31:0] wdata,
    input  logic [3:0]  wstrb,
    input  logic        wvalid,
    output logic        wready,
    output logic [1:0]  bresp,
    output logic        bvalid,
    input  logic        bready,
    input  logic [11:0] araddr,
    input  logic        arvalid,
    output logic        arready,
    output logic [31:0] rdata,
    output logic [1:0]  rresp,
    output logic        rvalid,
    input  logic        rready,

    output logic [27:0] first_page,
    output logic [15:0] pages,
    output logic        busy,
    output logic        run,
    input  logic        finished,
    input  logic        bus_quiet,
    input  logic        read_error,
    input  logic        write_error,
    input  logic        out_of_range,
    input  logic        past_limit
);
  logic done;
  logic [31:0] cycles, errors, raised;

  // Only whole words are written. A narrower write is answered and changes nothing.
  wire write = awready && &wstrb;
  wire start = write && awaddr == REG_CONTROL && wdata[CONTROL_START] && !busy;
  wire abort = write && awaddr == REG_CONTROL && wdata[CONTROL_ABORT];
  wire unused = &wdata[31:28];

  assign wready = awready;
  assign arready = !rvalid;
  assign bresp = 2'b00;
  assign rresp = 2'b00;

  always_ff @(posedge clk)
    if (rst) begin
      awready <= 1'b0;
      bvalid <= 1'b0;
      rvalid <= 1'b0;
    end else begin
      awready <= awvalid && wvalid && !awready && !bvalid;
      bvalid <= awready || (bvalid && !bready);
      rvalid <= rvalid ? !rready : arvalid;
    end

  always_ff @(posedge clk)
    if (arready)
      case (araddr)
        REG_ID: rdata <= ID_BASE + KERNEL;
        REG_VERSION: rdata <= VERSION;
        REG_STATUS: rdata <= errors | 32'(busy) << STATUS_BUSY | 32'(done) << STATUS_DONE;
        REG_CYCLES: rdata <= cycles;
        REG_FIRST_PAGE: rdata <= 32'(first_page);
        REG_PAGES: rdata <= 32'(pages);
        default: rdata <= '0;
      endcase

  always_ff @(posedge clk)
    if (rst) begin
      first_page <= '0;
      pages <= '0;
    end else if (write && !busy) begin
      if (awaddr == REG_FIRST_PAGE) first_page <= wdata[27:0];
      if (awaddr == REG_PAGES) pages <= wdata[15:0];
    end

  assign raised = 32'(read_error) << STATUS_READ_ERROR | 32'(write_error) << STATUS_WRITE_ERROR
      | 32'(out_of_range) << STATUS_OUT_OF_RANGE | 32'(past_limit) << STATUS_PAST_LIMIT
      | 32'(abort) << STATUS_ABORTED;

  always_ff @(posedge clk)
    if (rst || start) begin
      busy <= !rst;
      run <= !rst;
      done <= 1'b0;
      errors <= '0;
      cycles <= '0;
    end else if (busy) begin
      cycles <= cycles + 1'b1;
      errors <= errors | raised;
      if (finished || errors != '0) run <= 1'b0;
      if (!run && bus_quiet) begin
        busy <= 1'b0;
        done <= 1'b1;
      end
    end
endmodule
