"""`relaycancel design`: from a spec to the floating-point canceler."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from relaycancel import wording
from relaycancel.codegen.quantise import check_loop
from relaycancel.fit_reach import reach_warnings
from relaycancel.hdl.timing import Timing
from relaycancel.progress import log
from relaycancel.spec import Spec
from relaycancel.spec_sources import SpecSource, load_spec
from relaycancel.synth import forms, spelling, sweep
from relaycancel.synth.design import Design, assess
from relaycancel.synth.design import design as design_station
from relaycancel.synth.errors import InfeasibleError, InputError
from relaycancel.synth.filters import Filter
from relaycancel.synth.norm import ErrorSystem
from relaycancel.synth.pulse import path_filter
from relaycancel.synth.stability import Stability
from relaycancel.synth.station import SAME_INSTANT, Station
from relaycancel.synth.systems import Array, StateSpace
from relaycancel.text import blaming
from relaycancel.units import spell

FORMAT = 1


@dataclass(frozen=True)
class Canceler:
    """A floating-point design. ``filter`` is K, or Q for a feedback canceler.

    ``spec`` holds the latency and the delay that were designed for. A plain filter has no
    station, so its norms and its ``stability`` are None.
    """

    spec: Spec
    filter: Filter
    method: str = "given"
    norm: float | None = None
    bound: float | None = None
    uncancelled_norm: float | None = None
    stability: Stability | None = None
    limit: str | None = None
    fsfh_estimate: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def controller(self) -> Filter:
        """The paper's K(z), from ADC to DAC. For feedback it is usually unstable on its own."""
        station = self.spec.station
        if station is None or station.canceler == "feedforward":
            return self.filter
        return forms.paper_controller(self.filter, path_filter(station))

    def sos(self, of: Literal["controller", "filter"] = "controller") -> Array:
        """K(z), or with ``of="filter"`` Q(z), as rows for `scipy.signal.sosfilt`."""
        return forms.second_order_sections(self._part(of))

    def state_space(self, of: Literal["controller", "filter"] = "controller") -> StateSpace:
        """K(z), or with ``of="filter"`` Q(z), as the matrices (a, b, c, d)."""
        return forms.state_space(self._part(of))

    def _part(self, of: str) -> Filter:
        if of not in ("controller", "filter"):
            raise InputError('must be "controller" or "filter"', "of")
        return self.filter if of == "filter" else self.controller

    def to_json(self) -> dict[str, Any]:
        station = self.spec.station
        feedback = station is not None and station.canceler == "feedback"
        noise_gain, peak_gain = gains(self.filter)
        return {
            "format": FORMAT,
            "name": self.spec.name,
            "canceler": station and station.canceler,
            "sample_rate": self.spec.sample_rate,
            "iq": self.spec.iq,
            "latency": station and station.latency,
            "delay": station.output_delay if station and feedback else None,
            "method": self.method,
            "norm": self.norm,
            "bound": self.bound,
            "uncancelled_norm": self.uncancelled_norm,
            "limit": self.limit,
            "fsfh_estimate": self.fsfh_estimate,
            "stability": self.stability and asdict(self.stability),
            "noise_gain": noise_gain,
            "peak_gain": peak_gain,
            "multipliers": self.filter.multipliers,
            "filter": self.filter.to_json(),
            "controller": self.controller.to_json() if feedback else None,
            "warnings": list(self.warnings),
        }

    def summary(self) -> str:
        noise_gain, peak_gain = gains(self.filter)
        noise = (
            f"the filter's gain is {noise_gain:.3g} for white noise, and {peak_gain:.3g} at most"
        )
        rows = [*wording.design_rows(self), ("Noise", noise)]
        return wording.table(wording.heading(self.spec), rows)


def design(spec: SpecSource, overrides: Sequence[str] = ()) -> Canceler:
    """The best canceler for the spec's station, or the figures of the spec's own [filter].

    Raises InfeasibleError if the loop would be unstable.
    """
    return synthesise(load_spec(spec, overrides))[0]


def synthesise(spec: Spec) -> tuple[Canceler, Design | None]:
    """The design as the user sees it, and as the quantiser takes it (None for a plain filter)."""
    if spec.station is None:
        assert spec.filter is not None
        for key in ("taps", "max_gain", "path_tolerance"):
            if getattr(spec.goals, key):
                raise InputError(
                    "needs a station, and this is a plain filter", f"design.{key}", spec.file
                )
        return Canceler(spec, spec.filter), None
    station, warnings = _on_the_clock(spec, spec.station)
    with blaming(spec.file):
        if spec.filter is None:
            log.info("Designing the %s canceler", station.canceler)
            found = design_station(station, spec.goals, spec.converters)
        else:
            log.info("Assessing the given filter")
            found = assess(station, spec.filter, spec.goals)
    if not found.stability.stable:
        raise InfeasibleError(_instability(found))
    try:
        check_loop(found)
    except InfeasibleError as error:
        warnings.append(f"This design cannot be built: {error}")
    warnings += [*found.notes, *reach_warnings(spec, found.filter)]
    canceler = Canceler(
        spec=replace(spec, station=found.station),
        filter=found.filter,
        method=found.method,
        norm=float(found.norm),
        bound=float(found.bound),
        uncancelled_norm=ErrorSystem(found.station).uncancelled(),
        stability=found.stability,
        limit=found.limit,
        fsfh_estimate=found.fsfh_estimate,
        warnings=(*warnings, *fit_warnings(spec, found.stability)),
    )
    return canceler, found


def core_timing(spec: Spec) -> Timing:
    seconds = None if spec.station is None else spec.station.latency - spec.converters.latency
    return Timing.filling(spec.sample_rate, spec.clock, seconds)


def fit_warnings(spec: Spec, loop: Stability) -> list[str]:
    if spec.fit_error is None or loop.margin >= spec.fit_error:
        return []
    error, margin = spelling.percent(spec.fit_error), spelling.margin(loop.margin)
    feedback = spec.station is not None and spec.station.canceler == "feedback"
    cure = f"set design.path_tolerance to {error} or more" if feedback else "lower relay.gain"
    return [
        f"The loop survives a path error of {margin}, but the fitted path is off by {error}: "
        f"{cure}, or measure the path more closely."
    ]


def gains(filter: Filter) -> tuple[float, float]:
    """The rms and the peak of the filter's gain over frequency."""
    theta = sweep.grid(filter.span[1] - filter.span[0], sweep.poles_of(filter))
    power = np.abs(filter.response(theta)) ** 2
    rms = math.sqrt(np.trapezoid(power, theta) / np.ptp(theta))
    return rms, sweep.peak_gain(filter)


def _on_the_clock(spec: Spec, station: Station) -> tuple[Station, list[str]]:
    """The station with the latency that a core of whole clocks will really give it."""
    clocks = core_timing(spec).latency
    if clocks is None or spec.clock is None:
        return station, []
    latency = spec.converters.latency + clocks / spec.clock
    if abs(latency - station.latency) * spec.sample_rate <= SAME_INSTANT:
        return station, []
    warning = (
        f"The core takes a whole number of clocks ({clocks}), so the design is for a latency of "
        f"{spell(latency, 's')}, not the {spell(station.latency, 's')} of relay.latency."
    )
    return replace(station, latency=latency), [warning]


def _instability(found: Design) -> str:
    loop, given = found.stability, found.method == "given"
    state = "may be unstable" if "cannot be shown" in loop.reason else "is unstable"
    text = f"the {found.station.canceler} loop {state}{' with this filter' * given}"
    text += f": {loop.reason}. " if loop.reason else ". "
    if found.station.canceler == "feedback":
        return text.strip()
    advice = 'Use a feedback canceler (canceler = "feedback"), or lower relay.gain.'
    return " ".join([text + advice, *found.notes])
