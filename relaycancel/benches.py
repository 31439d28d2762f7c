"""Puts the C, or the Verilog, through the stimuli. A fault becomes a check, not an exception."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from relaycancel import wording
from relaycancel.canceler import core_timing
from relaycancel.checks import Check, ClosedLoop, Status, Stimulus, Target, judge
from relaycancel.design_file import DesignFile
from relaycancel.firmware import host
from relaycancel.firmware.errors import FirmwareError
from relaycancel.hdl.errors import CoreError
from relaycancel.hdl.jobs import Job
from relaycancel.hdl.simulator import Pace, Simulator
from relaycancel.progress import log
from relaycancel.synth.errors import ToolError

STALLS = 0.3
_MOST_CLOCKS = 4e9  # hours of simulation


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
    if (clocks := latency * sum(x.plant().samples for x in stimuli)) > _MOST_CLOCKS:
        reason = f"the runs would take {clocks:.2g} clocks: lower --samples, or fpga.clock"
        return [Check("hdl", "compile and run", "not run", reason)]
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
    if rtl.tolerance and built.quantised.model:
        reason = "with its loop open a feedback canceler magnifies any difference without limit"
        yield Check("hdl", stimuli[-1].name, "skipped", reason)
        stimuli = [stimulus for stimulus in stimuli if isinstance(stimulus, ClosedLoop)]
    log.info("Running the core under cocotb")
    jobs = [Job(stimulus.plant(latency)) for stimulus in stimuli]
    *steady, stalled = simulator.exercise([*jobs, Job(stimuli[-1].plant(latency), STALLS)])
    for stimulus, outcome in zip(stimuli, steady, strict=True):
        yield judge("hdl", stimulus, outcome.trace, rtl.tolerance)
    yield replace(judge("hdl", stimuli[-1], stalled.trace, rtl.tolerance), name="stalled streams")


def _timing(pace: Pace, built: DesignFile, own: bool) -> Check:
    timing, stated = core_timing(built.canceler.spec), built.core["latency"]
    found = (
        f"a latency of {wording.count(pace.latency, 'clock')}, "
        f"and a sample every {wording.count(pace.interval, 'clock')}"
    )
    if pace.latency != stated and (timing.latency is not None or not own):
        return Check("hdl", "timing", "failed", f"{found}, but the design's latency is {stated}")
    if timing.interval is not None and pace.interval > timing.interval:
        return Check(
            "hdl", "timing", "failed", f"{found}, but samples come every {timing.interval}"
        )
    if timing.clock is None and own:
        return Check("hdl", "timing", "skipped", f"{found}, with no fpga.clock to hold them to")
    return Check("hdl", "timing", "passed", f"{found}, as stated")


def _broken(target: Target, error: Exception) -> Check:
    status: Status = "not run" if isinstance(error, ToolError) else "failed"
    return Check(target, "compile and run", status, str(error))
