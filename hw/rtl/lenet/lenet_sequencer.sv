// Runs one layer as six nested loops, one step a cycle. From the outside in: the position's y and x, the group of 16
// outputs, the pass (those of one output are pooled), and the window's row and column. The taps are in that order.
module lenet_sequencer
  import layout_pkg::*;
(
    input  logic         clk,
    input  logic         rst,
    input  logic         start,              // `layer` holds from the next cycle on
    input  lenet_layer_t layer,
    output logic [7:0]   maps_at,
    output logic [8:0]   taps_at,
    // Each of these comes when the lanes need it.
    output logic [4:0]   bias_at,
    output logic         starts_sum,
    output logic         ends_sum,
    output logic         starts_pool,
    output logic         result_valid,
    output logic         result_ends_layer,
    output logic [7:0]   result_at
);
  localparam int TO_SUM = 8;  // the addresses, the memories and the dot product
  localparam int TO_POOL = TO_SUM + 2;
  localparam int TO_RESULT = TO_POOL + 1;

  logic running;
  logic [2:0] y, x, group, row, col;
  logic [1:0] pass;
  logic [8:0] step;
  logic [7:0] source_line, source_row, target_line, target_group;

  wire last_col = running && col == layer.last_col;
  wire last_row = last_col && row == layer.last_row;
  wire last_pass = last_row && pass == layer.last_pass;
  wire last_group = last_pass && group == layer.last_group;
  wire last_x = last_group && x == layer.last_x;
  wire last_y = last_x && y == layer.last_y;
  wire unused = &layer.shift;

  always_ff @(posedge clk) begin
    running <= !rst && (start || (running && !last_y));
    if (!running) {y, x, group, pass, row, col, step, source_line, source_row, target_line, target_group} <= '0;
    else begin
      col <= last_col ? '0 : col + 1'b1;
      step <= last_group ? '0 : step + 1'b1;
      if (last_col) {row, source_row} <= last_row ? '0 : {row + 1'b1, source_row + layer.source_row_step};
      if (last_row) pass <= last_pass ? '0 : pass + 1'b1;
      if (last_pass) {group, target_group} <= last_group ? '0 : {group + 1'b1, target_group + layer.target_group_step};
      if (last_group) x <= last_x ? '0 : x + 1'b1;
      if (last_x) begin
        y <= y + 1'b1;
        source_line <= source_line + layer.source_y_step;
        target_line <= target_line + layer.target_y_step;
      end
    end
    maps_at <= layer.source + source_line + 8'(x) + source_row + 8'(col);
    taps_at <= layer.first_taps + step;
  end

  delay #(.WIDTH(5), .CYCLES(TO_SUM - 1)) to_bias (.early(layer.first_bias + 5'(group)), .late(bias_at), .*);
  delay #(.WIDTH(1), .CYCLES(TO_SUM)) to_sum (.early(row == '0 && col == '0), .late(starts_sum), .*);
  delay #(.WIDTH(2), .CYCLES(TO_POOL)) to_pool (.early({last_row, pass == '0}), .late({ends_sum, starts_pool}), .*);
  delay #(.WIDTH(10), .CYCLES(TO_RESULT)) to_result (
      .early({last_pass, last_y, layer.target + target_line + 8'(x) + target_group}),
      .late({result_valid, result_ends_layer, result_at}), .*
  );
endmodule
