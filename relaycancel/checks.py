"""The runs that a back end is put through, and the judgement of what it answered."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from relaycancel import wording
from relaycancel.codegen.analogue import AnaloguePlant
from relaycancel.codegen.datapath import code_range
from relaycancel.codegen.model import Model
from relaycancel.codegen.plants import Plant, Playback, Trace, drive
from relaycancel.codegen.quantised import Quantised
from relaycancel.codegen.vectors import vectors
from relaycancel.comparison import clips, reach
from relaycancel.design_file import DesignFile
from relaycancel.synth import signals, spelling
from relaycancel.synth.errors import InputError
from relaycancel.synth.signals import MAX_SAMPLES, Signal
from relaycancel.synth.simulation import simulate
from relaycancel.synth.station import Station
from relaycancel.synth.systems import Array

NAMES = {"c": "the C", "hdl": "the Verilog"}
_CLOCKS_A_RUN = 4_000_000
# The floating-point reference has rounding errors of its own, in LSB.
_SLACK = 1e-3

Target = Literal["c", "hdl"]
Status = Literal["passed", "failed", "not run", "skipped"]


@dataclass(frozen=True)
class Mismatch:
    """The first bad sample. Codes are (value,) or (i, q)."""

    sample: int
    reference: str
    adc: tuple[int, ...]
    expected: tuple[float, ...]
    got: tuple[int, ...]

    def __str__(self) -> str:
        adc, expected, got = (
            ", ".join(f"{x:.10g}" for x in code).join("()" if len(code) > 1 else ("", ""))
            for code in (self.adc, self.expected, self.got)
        )
        return (
            f"first bad sample {self.sample}: ADC {adc} gave {got}, "
            f"but the {self.reference} gives {expected}"
        )


@dataclass(frozen=True)
class Check:
    """One result. "not run" is a check that could not be made, and "skipped" one not asked for.

    ``deviation`` is the largest distance from floating point, and ``limit`` its proven bound, in
    LSB of the DAC.
    """

    target: Target
    name: str
    status: Status
    detail: str
    samples: int = 0
    deviation: float | None = None
    limit: float | None = None
    mismatch: Mismatch | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def verdict(checks: Sequence[Check]) -> tuple[str, str]:
    """One of "verified", "partial", "incomplete", "failed" and "unverified", and a sentence."""

    def having(status: str) -> list[str]:
        return [NAMES[t] for t in NAMES if any((c.target, c.status) == (t, status) for c in checks)]

    if failed := having("failed"):
        return "failed", f"FAILED: {' and '.join(failed)} did not pass."
    if missed := having("not run"):
        return "incomplete", f"Not verified: {' and '.join(missed)} could not be checked."
    if not (passed := having("passed")):
        return "unverified", "Built, but not verified yet."
    if len(passed) < len(NAMES):
        return "partial", f"Only {passed[0]} was checked, and it passed."
    return "verified", "Verified: the C and the Verilog pass every check."


class OpenLoop:
    """Fixed ADC codes that reach every tap, and both ends of every range."""

    name = "open-loop vectors"

    def __init__(self, quantised: Quantised, samples: int) -> None:
        self.quantised, self.limit = quantised, quantised.open_loop_error
        self.codes = vectors(quantised.datapath, samples).adc

    def plant(self, latency: float | None = None) -> Plant:
        return Playback(self.codes)

    @cached_property
    def floating(self) -> Array:
        quantised = self.quantised
        values = self.codes @ ([1, 1j] if quantised.datapath.iq else [1.0]) * quantised.adc_lsb
        answer = _in_codes(quantised.ideal.apply(values), quantised)
        return np.clip(answer, *code_range(quantised.datapath.dac_bits))

    def linear_until(self, trace: Trace) -> int:
        return len(trace.dac)


class ClosedLoop:
    """An analogue input to the station, whose echo is made by the output under test."""

    def __init__(self, name: str, built: DesignFile, station: Station, signal: Signal) -> None:
        self.name, self.station, self.signal = name, station, signal
        self.quantised, self.limit = built.quantised, built.quantised.closed_loop_error
        given = built.canceler.spec.converters
        self.may_clip = bool(given.adc_full_scale or given.dac_full_scale)

    def plant(self, latency: float | None = None) -> Plant:
        """``latency`` is the whole loop's, in seconds, where it is not the design's."""
        station = self.station if latency is None else replace(self.station, latency=latency)
        return AnaloguePlant(station, self.signal, self.quantised.converters)

    @cached_property
    def floating(self) -> Array:
        run = simulate(self.station, self.signal, self.quantised.ideal)
        return _in_codes(run.dac, self.quantised)

    def linear_until(self, trace: Trace) -> int:
        """The bound holds until something clips. Derived full scales promise that nothing does."""
        if self.may_clip and (clipped := clips(self.quantised, trace)).any():
            return int(clipped.argmax())
        return len(trace.dac)


Stimulus = OpenLoop | ClosedLoop


def fewest_samples(built: DesignFile) -> int:
    """A shorter run would end before the farthest tap had shown a fault."""
    filter, station = built.quantised.filter, built.canceler.spec.station
    return 64 + (reach(station, filter) if station else filter.span[1])


def stimuli_for(built: DesignFile, samples: int | None) -> list[Stimulus]:
    """The closed loops, if there is a station, and last the open loop."""
    quantised, station = built.quantised, built.canceler.spec.station
    least = fewest_samples(built)
    if samples is not None and samples < least:
        raise InputError(f"must be at least {least} to reach every tap of this design", "--samples")
    if samples is None:
        slowest = max(
            np.abs(f.poles).max(initial=0) for f in (quantised.model, quantised.filter) if f
        )
        ringing = min(math.ceil(4 / (1 - slowest)), 1 << 15)
        # A core that waits thousands of clocks for each sample is slow to simulate.
        usual = min(max(_CLOCKS_A_RUN // max(built.core["latency"], 1), 256), 2048)
        samples = min(max(usual, 3 * least + ringing), MAX_SAMPLES)
    if station is None:
        return [OpenLoop(quantised, 2 * samples)]
    # Where the user's full scales can clip, two runs stay within them, and one does not.
    load = quantised.proof("headroom").value
    gentle = replace(station, peak=station.peak * (0.9 / load if load > 1 else 1))
    return [
        ClosedLoop("square wave", built, station, signals.square(gentle, samples)),
        ClosedLoop("shaped noise", built, station, signals.shaped_noise(gentle, samples)),
        ClosedLoop("extremes", built, station, signals.extremes(station, samples)),
        OpenLoop(quantised, 2 * samples),
    ]


def judge(target: Target, stimulus: Stimulus, trace: Trace, tolerance: int = 0) -> Check:
    """Hold a run to the bit-true model, and then to floating point."""
    datapath, samples = stimulus.quantised.datapath, len(trace.dac)
    check = Check(target, stimulus.name, "failed", "", samples)
    if tolerance and isinstance(stimulus, ClosedLoop):
        # Another rounding makes another echo, which the model could not cancel: it needs its own.
        model = drive(Model(datapath).step, stimulus.plant()).dac
    else:
        model = Model(datapath).run(trace.adc)
    distance = np.abs(trace.dac - model).max(axis=1)
    if (bad := distance > tolerance).any():
        first = first_bad(bad, "bit-true model", trace, model)
        detail = f"{first}; {int(bad.sum()):,} of {samples:,} samples are wrong"
        return replace(check, detail=detail, mismatch=first)
    match = f"within {distance.max()} LSB of the model" if distance.any() else "bit-exact"
    check = replace(check, status="passed", detail=f"{match} on {wording.count(samples, 'sample')}")
    if stimulus.limit is None:
        return check
    if not (end := stimulus.linear_until(trace)):
        return replace(
            check, detail=f"{check.detail}; clips at once, so not held to floating point"
        )
    limit = stimulus.limit + tolerance
    deviation = np.abs(trace.dac[:end] - stimulus.floating[:end]).max(axis=1)
    if (bad := ~(deviation <= limit + _SLACK)).any():
        first = first_bad(bad, "floating-point simulation", trace, stimulus.floating.round(2))
        detail = f"{first}, and the proven bound is {limit:.4g} LSB"
        return replace(check, status="failed", detail=detail, limit=limit, mismatch=first)
    worst = float(deviation.max())
    detail = f"{check.detail}, {spelling.number(worst)} LSB from floating point"
    detail += f" (bound {spelling.upper(limit)})"
    detail += f" until it clips at sample {end}" * (end < samples)
    return replace(check, detail=detail, deviation=worst, limit=limit)


def first_bad(bad: Array, reference: str, trace: Trace, expected: Array) -> Mismatch:
    n = int(bad.argmax())
    # A reference that diverged is NaN, which JSON cannot hold.
    adc, wanted, got = (
        tuple(np.nan_to_num(x[n]).tolist()) for x in (trace.adc, expected, trace.dac)
    )
    return Mismatch(n, reference, adc, wanted, got)


def _in_codes(values: Array, quantised: Quantised) -> Array:
    lanes = np.column_stack([values.real, values.imag])[:, : quantised.datapath.lanes]
    return lanes / quantised.dac_lsb
