// Runs a Verilated core under cocotb, and drives its clock. A clock that goes through VPI costs
// ten times as much, which tells on a core that takes a thousand clocks a sample.
#include <cstdint>

#include "Vtop.h"
#include "verilated.h"
#include "verilated_vpi.h"
#if VM_TRACE
#include "verilated_vcd_c.h"
#endif

extern "C" void vlog_startup_routines_bootstrap();

static uint64_t now = 0;
double sc_time_stamp() { return now; }

static bool wake_watchers() {
    bool woken = false;
    while (VerilatedVpi::callValueCbs()) woken = true;
    return woken;
}

// Finish a time step in which Python ran: its writes land after the registers have been clocked.
static void settle(Vtop &core) {
    do {
        core.eval();
        VerilatedVpi::clearEvalNeeded();
        VerilatedVpi::doInertialPuts();
        wake_watchers();
        if (VerilatedVpi::evalNeeded()) continue;
        VerilatedVpi::callCbs(cbReadWriteSynch);
        VerilatedVpi::doInertialPuts();
        wake_watchers();
    } while (VerilatedVpi::evalNeeded());
    VerilatedVpi::callCbs(cbReadOnlySynch);
}

int main(int argc, char **argv) {
    Verilated::commandArgs(argc, argv);
    Verilated::traceEverOn(VM_TRACE);
    Verilated::fatalOnVpiError(false);  // cocotb probes for features
    Vtop core("");
    core.clk = 0;
#if VM_TRACE
    VerilatedVcdC waveform;
    core.trace(&waveform, 99);
    waveform.open(WAVEFORM);
#endif
    vlog_startup_routines_bootstrap();
    VerilatedVpi::callCbs(cbStartOfSimulation);
    settle(core);

    uint64_t edge = HALF_PERIOD, timer = VerilatedVpi::cbNextDeadline();
    while (!Verilated::gotFinish()) {
        const uint64_t next = timer < edge ? timer : edge;
#if VM_TRACE
        if (next > now) waveform.dump(now);
#endif
        now = next;
        if (timer <= edge) {
            VerilatedVpi::callTimedCbs();
        } else {
            core.clk = !core.clk;
            edge += HALF_PERIOD;
            // Whoever waits for the edge sees the values from before it.
            if (!wake_watchers()) {
                core.eval();
                if (!wake_watchers()) continue;
            }
        }
        settle(core);
        timer = VerilatedVpi::cbNextDeadline();
    }
    core.final();
    VerilatedVpi::callCbs(cbEndOfSimulation);
#if VM_TRACE
    waveform.close();
#endif
    return 0;
}
