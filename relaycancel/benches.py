"""Puts the C, or the Verilog, through the stimuli. A fault becomes a check, not an exception."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from relaycancel import wording
from relaycancel.canceler import core_timing
from relaycancel.checks import Check, Status, Stimulus, Target, judge, stimuli_for
from relaycancel.codegen.image import image
from relaycancel.design_file import DesignFile
from relaycancel.firmware import host
from relaycancel.firmware.errors import FirmwareError
from relaycancel.hdl.errors import CoreError
from relaycancel.hdl.jobs import Job
from relaycancel.hdl.simulator import Pace, Simulator
from relaycancel.progress import log
from relaycancel.synth.errors import ToolError

STALLS = 0.3
_STALLED_CLOCKS = 200_000


@dataclass(frozen=True)
class Rtl:
    """The Verilog to check, and how. ``own`` says that it is the user's."""

    sources: tuple[Path, ...]
    top: str
    own: bool
    tolerance: int
    simulator: str
    waveform: Path | None


def check_c(folder: Path, built: DesignFile, stimuli: Sequence[Stimulus]) -> list[Check]:
    plants = [stimulus.plant() for stimulus in stimuli]
    try:
        run = host.run(folder, built.name, built.quantised.datapath, plants)
    except (FirmwareError, ToolError) as error:
        return [_broken("c", error)]
    log.info("Comparing the C with the model and with floating point")
    guards = f"sanitizers: {', '.join(run.sanitizers)}" if run.sanitizers else "no sanitizers"
    checks = [Check("c", "compile and run", "passed", f"{run.compiler}, strict warnings, {guards}")]
    return checks + [judge("c", *pair) for pair in zip(stimuli, run.traces, strict=True)]


def check_hdl(rtl: Rtl, built: DesignFile, stimuli: Sequence[Stimulus]) -> list[Check]:
    datapath, latency = built.quantised.datapath, built.core["latency"]
    try:
        with Simulator(rtl.sources, rtl.top, datapath, rtl.simulator, rtl.waveform, latency) as sim:
            return list(_simulated(sim, rtl, built, stimuli))
    except (CoreError, ToolError) as error:
        return [_broken("hdl", error)]


def _simulated(
    simulator: Simulator, rtl: Rtl, built: DesignFile, stimuli: Sequence[Stimulus]
) -> Iterator[Check]:
    yield Check("hdl", "compile and run", "passed", f"{simulator.version}, under cocotb")
    log.info("Measuring the core's latency")
    pace, spec = simulator.measure(), built.canceler.spec
    yield _timing(pace, built, rtl.own)
    latency = None
    if spec.clock and pace.latency != built.core["latency"]:
        latency = spec.converters.latency + pace.latency / spec.clock
    # Random stalls make each clock ten times as slow to simulate.
    few = min(stimuli[0].plant().samples, max(_STALLED_CLOCKS // max(*pace, 1), 64))
    brief = stimuli_for(built, few)
    if rtl.tolerance and built.quantised.model:
        reason = "with its loop open a feedback canceler magnifies any difference without limit"
        yield Check("hdl", stimuli[-1].name, "skipped", reason)
        stimuli, brief = stimuli[:-1], brief[:-1]
    runs = [(x.name, x, Job(x.plant(latency))) for x in stimuli]
    runs.append(("stalled streams", brief[-1], Job(brief[-1].plant(latency), STALLS)))
    if built.quantised.datapath.reloadable and not rtl.own:
        words = image(built.quantised.datapath)
        runs.append(("reload", brief[-1], Job(brief[-1].plant(), image=words, reload_at=few // 4)))
    log.info("Running the core under cocotb")
    outcomes = simulator.exercise([job for _, _, job in runs])
    for (name, stimulus, job), outcome in zip(runs, outcomes, strict=True):
        if job.image and outcome.swapped is None:
            yield Check("hdl", name, "failed", "the core did not take its own image over AXI4-Lite")
        else:
            yield replace(judge("hdl", stimulus, outcome.trace, rtl.tolerance), name=name)


def _timing(pace: Pace, built: DesignFile, own: bool) -> Check:
    timing, stated = core_timing(built.canceler.spec), built.core["latency"]
    found = (
        f"a latency of {wording.count(pace.latency, 'clock')}, "
        f"and a sample every {wording.count(pace.interval, 'clock')}"
    )
    if pace.latency != stated and (timing.latency is not None or not own):
        return Check("hdl", "timing", "failed", f"{found}, but the design's latency is {stated}")
    if timing.interval is not None and pace.interval > timing.interval:
        return Check("hdl", "timing", "failed", f"{found}, but they come every {timing.interval}")
    if timing.clock is None and own:
        return Check("hdl", "timing", "skipped", f"{found}, with no fpga.clock to hold them to")
    return Check("hdl", "timing", "passed", f"{found}, as stated")


def _broken(target: Target, error: Exception) -> Check:
    status: Status = "not run" if isinstance(error, ToolError) else "failed"
    return Check(target, "compile and run", status, str(error))
