package warp_pkg;
  // A source coordinate with 16 fractional bits, modulo 64 px. No more is needed, since a tile is stored modulo 64.
  typedef logic [21:0] place_t;

  // One coordinate over a cell: start + i * across + j * down + i * j * twist.
  typedef struct packed {
    place_t start;
    place_t across;
    place_t down;
    place_t twist;
  } ramp_t;

  typedef struct packed {
    ramp_t       x;
    ramp_t       y;
    logic [23:0] target;    // the address of the cell's first word
    logic [11:0] stride;
    logic        big;       // 16 px a side, or else 8
    logic        ends_job;
  } cell_t;
  localparam int CELL_BITS = 8 * 22 + 24 + 12 + 2;  // Icarus gets $bits of a nested struct wrong
endpackage
