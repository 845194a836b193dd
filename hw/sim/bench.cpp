// One Verilated core between an AXI-Lite master and a model of the Zynq's DDR, behind a C interface for ctypes.

#include <cstdint>
#include <cstring>
#include <deque>

#include "Voverfly_core.h"

// The same fields as `Memory` in onboard/kernels/fpga/verilated.py, which may change them between calls.
struct Memory {
    uint8_t *bytes;
    uint64_t address, size;
    uint32_t latency, open_bursts;
    uint32_t stall_percent, read_response, write_response;
    uint64_t words_read, words_written, violations;
};

namespace {

constexpr uint64_t WORD = 16, PAGE = 4096;
constexpr uint32_t DECERR = 3;
constexpr int REGISTER_PATIENCE = 100;

struct Burst {
    uint64_t address, due;
    uint32_t words, response;
};

class Bench {
  public:
    explicit Bench(Memory &memory) : memory(memory), core(randomised(context)) {}

    void reset() {
        core.s_axi_awvalid = core.s_axi_wvalid = core.s_axi_arvalid = 0;
        core.m_axi_arready = core.m_axi_rvalid = core.m_axi_awready = core.m_axi_wready = core.m_axi_bvalid = 0;
        core.s_axi_bready = core.s_axi_rready = 1;
        core.s_axi_wstrb = 0xf;
        core.aresetn = 0;
        for (int i = 0; i < 16; i++) clock();
        core.aresetn = 1;
        reads = writes = answers = {};
    }

    void run(uint64_t cycles) {
        while (cycles-- && core.busy) tick();
    }

    int64_t read(uint32_t offset) {
        core.s_axi_araddr = offset;
        core.s_axi_arvalid = 1;
        if (!await(core.s_axi_arready)) return -1;
        core.s_axi_arvalid = 0;
        const uint32_t value = core.s_axi_rdata;
        return await(core.s_axi_rvalid) ? int64_t{value} : -1;
    }

    bool write(uint32_t offset, uint32_t value) {
        core.s_axi_awaddr = offset;
        core.s_axi_wdata = value;
        core.s_axi_awvalid = core.s_axi_wvalid = 1;
        if (!await(core.s_axi_awready)) return false;
        core.s_axi_awvalid = core.s_axi_wvalid = 0;
        return await(core.s_axi_bvalid);
    }

  private:
    // Registers and memories start with noise, so that a missing reset shows.
    static VerilatedContext *randomised(VerilatedContext &context) {
        context.threads(1);
        context.randReset(2);
        context.randSeed(1);
        return &context;
    }

    void clock() {
        core.aclk = 0;
        core.eval();
        core.aclk = 1;
        core.eval();
    }

    // Runs through the edge at which the signal is high.
    bool await(const uint8_t &signal) {
        for (int i = 0; i < REGISTER_PATIENCE; i++) {
            const bool high = signal;
            tick();
            if (high) return true;
        }
        return false;
    }

    bool willing() {
        noise = noise * 1664525 + 1013904223;
        return (noise >> 8) % 100 >= memory.stall_percent;
    }

    Burst opened(uint64_t address, uint32_t words, uint32_t response) {
        const bool legal = address % WORD == 0 && address % PAGE + words * WORD <= PAGE;
        const bool mapped = address >= memory.address && address + words * WORD <= memory.address + memory.size;
        memory.violations += !(legal && mapped);
        return {address - memory.address, now + memory.latency, words, legal && mapped ? response : DECERR};
    }

    // No output of the core depends on an input in the same cycle, so handshakes can be judged before the edge.
    void tick() {
        const bool read_held = take_reads(), answer_held = take_writes();
        clock();
        now++;
        offer_reads(read_held);
        offer_writes(answer_held);
    }

    bool take_reads() {
        if (core.m_axi_arvalid && core.m_axi_arready)
            reads.push_back(opened(core.m_axi_araddr, core.m_axi_arlen + 1, memory.read_response));
        if (core.m_axi_rvalid && core.m_axi_rready) {
            memory.words_read++;
            reads.front().address += WORD;
            if (!--reads.front().words) reads.pop_front();
        }
        return core.m_axi_rvalid && !core.m_axi_rready;
    }

    void offer_reads(bool held) {
        core.m_axi_arready = reads.size() < memory.open_bursts && willing();
        core.m_axi_rvalid = held || (!reads.empty() && reads.front().due <= now && willing());
        if (!core.m_axi_rvalid) return;
        const Burst &burst = reads.front();
        core.m_axi_rresp = burst.response;
        core.m_axi_rlast = burst.words == 1;
        if (!burst.response) std::memcpy(core.m_axi_rdata.data(), memory.bytes + burst.address, WORD);
    }

    bool take_writes() {
        if (core.m_axi_wvalid && core.m_axi_wready) take_word(writes.front());
        if (core.m_axi_awvalid && core.m_axi_awready)
            writes.push_back(opened(core.m_axi_awaddr, core.m_axi_awlen + 1, memory.write_response));
        if (core.m_axi_bvalid && core.m_axi_bready) answers.pop_front();
        return core.m_axi_bvalid && !core.m_axi_bready;
    }

    void take_word(Burst &burst) {
        memory.words_written++;
        memory.violations += core.m_axi_wlast != (burst.words == 1);
        if (!burst.response) std::memcpy(memory.bytes + burst.address, core.m_axi_wdata.data(), WORD);
        burst.address += WORD;
        if (--burst.words) return;
        burst.due = now + memory.latency;
        answers.push_back(burst);
        writes.pop_front();
    }

    void offer_writes(bool held) {
        core.m_axi_awready = writes.size() + answers.size() < memory.open_bursts && willing();
        core.m_axi_wready = !writes.empty() && willing();
        core.m_axi_bvalid = held || (!answers.empty() && answers.front().due <= now && willing());
        if (core.m_axi_bvalid) core.m_axi_bresp = answers.front().response;
    }

    Memory &memory;
    VerilatedContext context;
    Voverfly_core core;
    std::deque<Burst> reads, writes, answers;
    uint64_t now = 0;
    uint32_t noise = 1;
};

}  // namespace

#pragma GCC visibility push(default)
extern "C" {
Bench *bench_open(Memory *memory) { return new Bench(*memory); }
void bench_reset(Bench *bench) { bench->reset(); }
void bench_run(Bench *bench, uint64_t cycles) { bench->run(cycles); }
int64_t bench_read(Bench *bench, uint32_t offset) { return bench->read(offset); }
bool bench_write(Bench *bench, uint32_t offset, uint32_t value) { return bench->write(offset, value); }
}
#pragma GCC visibility pop
