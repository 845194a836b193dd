// LeNet5 on 16 lanes of 16 multipliers. Every cycle, each lane takes the dot product of one word of activations with
// one word of its own taps. The driver lays all five layers out in that form, as a program that stays between jobs.
module lenet
  import layout_pkg::*;
  import stream_pkg::*;
(
    input  logic  clk,
    input  logic  rst,
    output list_t list,
    input  logic  item_valid,
    output logic  item_pop,
    input  word_t item,
    output put_t  put,
    input  logic  put_room
);
  localparam int CROP_WORDS = 64;
  // The program is rows of one word for each lane: the taps, then the biases, and then a word for each layer.
  localparam int BIASES_AT = 16 * LENET_TAP_ROWS;
  localparam int LAYERS_AT = BIASES_AT + 16 * LENET_BIAS_ROWS;
  localparam int PROGRAM_WORDS = LAYERS_AT + LENET_LAYERS;

  enum logic [2:0] {HEADER, ASK_PROGRAM, PROGRAM, ASK_CROPS, CROP, BEGIN_LAYER, LAYER} state;
  lenet_job_t job;
  lenet_layer_t layer;
  logic [$bits(layer)-1:0] layers[8];
  logic [13:0] loaded;
  logic [5:0] crop_word;
  logic [2:0] layer_index;
  logic [15:0] crops_left;
  addr_t score_addr;
  logic result_valid, result_ends_layer;
  logic [7:0] result_at, maps_at;
  word_t result, maps;

  wire loads = state == PROGRAM && item_valid;
  wire takes_crop = state == CROP && item_valid && put_room;
  wire last_layer = layer_index == 3'(LENET_LAYERS - 1);
  wire ends_job = result_ends_layer && crops_left == 16'd1;

  assign item_pop = (state == HEADER && item_valid) || loads || takes_crop;
  assign list = state == ASK_PROGRAM ? {job.load, 24'd1, 24'(PROGRAM_WORDS)}
      : {state == ASK_CROPS, job.crops, 24'(job.count) * 24'(CROP_WORDS)};
  assign put = {result_valid && last_layer, score_addr, result, result_ends_layer, ends_job};

  always_ff @(posedge clk) begin
    if (put.valid) score_addr <= score_addr + 1'b1;
    case (state)
      HEADER: begin
        job <= item[$bits(job)-1:0];
        {loaded, crop_word, layer_index} <= '0;
        if (item_valid) state <= ASK_PROGRAM;
      end
      ASK_PROGRAM:
      if (job.load) state <= PROGRAM;
      else state <= ASK_CROPS;
      PROGRAM:
      if (loads) begin
        loaded <= loaded + 1'b1;
        if (loaded == 14'(PROGRAM_WORDS - 1)) state <= ASK_CROPS;
      end
      ASK_CROPS: begin
        crops_left <= job.count;
        score_addr <= job.scores;
        state <= CROP;
      end
      CROP:
      if (takes_crop) begin
        crop_word <= crop_word + 1'b1;
        if (&crop_word) state <= BEGIN_LAYER;
      end
      BEGIN_LAYER: begin
        layer <= layers[layer_index];
        state <= LAYER;
      end
      default:
      if (result_ends_layer && last_layer) begin
        layer_index <= '0;
        crops_left <= crops_left - 1'b1;
        state <= CROP;
      end else if (result_ends_layer) begin
        layer_index <= layer_index + 1'b1;
        state <= BEGIN_LAYER;
      end
    endcase
    if (rst) state <= HEADER;
  end

  always_ff @(posedge clk) if (loads && loaded >= 14'(LAYERS_AT)) layers[loaded[2:0]] <= item[$bits(layer)-1:0];

  // All maps of one crop, from the crop itself at word 0 to its scores.
  ram #(.WIDTH(128), .DEPTH(256)) activations (
      .clk, .write(takes_crop || result_valid), .write_at(result_valid ? result_at : 8'(crop_word)),
      .write_data(result_valid ? result : item), .read_at(maps_at), .read_data(maps)
  );

  logic [8:0] taps_at;
  logic [4:0] bias_at;
  logic starts_sum, ends_sum, starts_pool;
  wire start = state == BEGIN_LAYER;

  lenet_sequencer sequencer (.*);

  for (genvar k = 0; k < 16; k++) begin : lanes
    wire mine = loads && loaded[3:0] == k;
    lenet_lane lane (
        .write_taps(mine && loaded < 14'(BIASES_AT)), .write_taps_at(loaded[12:4]),
        .write_bias(mine && loaded >= 14'(BIASES_AT) && loaded < 14'(LAYERS_AT)),
        .write_bias_at(loaded[8:4] - 5'(LENET_TAP_ROWS)), .shift(layer.shift), .result(result[8*k+:8]), .*
    );
  end
endmodule
