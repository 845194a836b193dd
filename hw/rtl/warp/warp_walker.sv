// Walks over a cell's pixels row by row, and gives each one's source position by forward differences, which are exact.
module warp_walker
  import stream_pkg::*;
  import warp_pkg::*;
(
    input  logic        clk,
    input  logic        rst,
    input  cell_t       current,
    input  logic        may_start,
    input  logic        put_room,
    output logic        cell_pop,
    output logic        step,
    output logic [11:0] x,          // 6 bits of pixel and 6 of phase
    output logic [11:0] y,
    output addr_t       addr,
    output logic        ends_word,
    output logic        ends_row
);
  logic walking;
  logic [3:0] i, j;
  addr_t row_addr;

  wire [3:0] last = {current.big, 3'd7};
  wire unused = current.ends_job;

  assign step = walking && put_room;
  assign ends_word = &i[2:0];
  assign ends_row = i == last;
  assign cell_pop = step && ends_row && j == last;
  assign addr = row_addr + 24'(i[3]);

  always_ff @(posedge clk) begin
    walking <= !rst && (walking ? !cell_pop : may_start);
    if (!walking) begin
      {i, j} <= '0;
      row_addr <= current.target;
    end else if (step && ends_row) begin
      {i, j} <= {4'b0, j + 1'b1};
      row_addr <= row_addr + 24'(current.stride);
    end else if (step) i <= i + 1'b1;
  end

  for (genvar k = 0; k < 2; k++) begin : axis
    ramp_t ramp;
    place_t place, next_row, across;

    assign ramp = k == 0 ? current.x : current.y;

    always_ff @(posedge clk)
      if (!walking) {place, next_row, across} <= {ramp.start, ramp.start + ramp.down, ramp.across};
      else if (step && ends_row) {place, next_row, across} <= {next_row, next_row + ramp.down, across + ramp.twist};
      else if (step) place <= place + across;
  end

  assign x = axis[0].place[21:10];
  assign y = axis[1].place[21:10];
endmodule
