// What passes between a kernel and the bus logic round it. An address counts 16-byte words from the buffer's start.
package stream_pkg;
  typedef logic [127:0] word_t;
  typedef logic [23:0] addr_t;
  typedef logic [13:0] extent_t;

  // A run of consecutive words. It is taken in the cycle in which `start` is high.
  typedef struct packed {
    logic  start;
    addr_t addr;
    addr_t count;
  } list_t;

  // A rectangle of up to 8 words by 128 rows. It may reach any distance past the plane, whose edges then repeat.
  typedef struct packed {
    addr_t       plane;
    extent_t     last_x;
    extent_t     last_y;
    logic [17:0] col;       // signed, in words
    logic [17:0] row;       // signed
    logic [2:0]  last_col;  // the width, less one
    logic [6:0]  last_row;  // the height, less one
  } window_t;

  // One word of a window, with the low bits of its place in the plane.
  typedef struct packed {
    word_t      data;
    logic [2:0] col;
    logic [6:0] row;
    logic       last;
  } piece_t;

  // One word to write. Those up to `ends_run` have consecutive addresses, and are at most 8.
  typedef struct packed {
    logic  valid;
    addr_t addr;
    word_t data;
    logic  ends_run;
    logic  ends_job;
  } put_t;
endpackage
