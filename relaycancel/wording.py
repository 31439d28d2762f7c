"""The figures in words, the same in the terminal and in the report."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

from relaycancel.synth.spelling import margin, number, upper
from relaycancel.synth.stability import LARGEST_MARGIN
from relaycancel.units import spell

if TYPE_CHECKING:
    from relaycancel.canceler import Canceler
    from relaycancel.design_file import DesignFile
    from relaycancel.spec import Spec
    from relaycancel.synth.filters import Filter
    from relaycancel.synth.stability import Stability

Row = tuple[str, str]

WIDTH = 100


def table(title: str, rows: Iterable[Row]) -> str:
    lines = [title]
    for label, text in rows:
        first = f"  {label:<14} "
        for paragraph in text.splitlines():
            lines += textwrap.wrap(
                paragraph,
                WIDTH,
                initial_indent=first,
                subsequent_indent=" " * 17,
                break_long_words=False,
                break_on_hyphens=False,
            )
            first = " " * 17
    return "\n".join(lines)


def heading(spec: Spec) -> str:
    return f"{spec.name}: {kind(spec)}"


def kind(spec: Spec) -> str:
    what = f"{spec.station.canceler} canceler" if spec.station else "filter"
    return f"{'I/Q' if spec.iq else 'real'} {what} at {spell(spec.sample_rate, 'Hz')}"


def decibels(value: float, reference: float = 1.0) -> float:
    """Of a ratio of amplitudes. Zero counts as very small, since a path may cancel exactly."""
    return 20 * (math.log10(max(value, 1e-300)) - math.log10(max(reference, 1e-300)))


def count(many: int, noun: str) -> str:
    return f"{many:,} {noun}{'s' * (many != 1)}"


def design_rows(canceler: Canceler) -> list[Row]:
    """The norm and what it should be compared with, the margin, and the filter's size."""
    station, rows = canceler.spec.station, []
    if station and canceler.norm is not None and canceler.bound is not None:
        norm, none = canceler.norm, canceler.uncancelled_norm or 0.0
        rows.append(("Error norm", f"{norm:.5g}, {above_bound(norm, canceler.bound)}"))
        if canceler.limit:
            rows.append(("Limited by", canceler.limit))
        if canceler.fsfh_estimate is not None:
            steps = canceler.spec.goals.steps
            rows.append(("FSFH estimate", f"{canceler.fsfh_estimate:.5g} at N = {steps}"))
        gain = decibels(none, norm)
        change = f"{none:.5g}, which is {abs(gain):.1f} dB {'worse' if gain >= 0 else 'better'}"
        if station.canceler == "feedback":
            loop = canceler.stability.loop_gain if canceler.stability else 0.0
            rows.append(("No canceler", f"the gain round the relay peaks at {loop:.3g}"))
            rows.append(("No output", change))
            rows.append(("Output delay", spell(station.output_delay, "s")))
        else:
            rows.append(("No canceler", change))
    if canceler.stability:
        rows.append(("Stability", margins(canceler.stability)))
    symbol = "Q" if station and station.canceler == "feedback" else "K"
    return [*rows, (f"Filter {symbol}(z)", size(canceler.filter))]


def build_rows(built: DesignFile) -> list[Row]:
    """The fixed-point design's figures, its word lengths, and the core."""
    quantised, spec = built.quantised, built.canceler.spec
    datapath, converters = quantised.datapath, quantised.converters
    *rows, (label, counts) = design_rows(built.canceler)
    rows.append((label, f"{counts}, as quantised"))
    if quantised.model:
        rows.append(("Path model", size(quantised.model)))
    noise = f"{number(built.noise)} LSB rms at the DAC"
    if spec.station:
        level = -decibels(built.noise_level, spec.station.peak)
        noise += f", {abs(level):.1f} dB {'below' if level >= 0 else 'above'} signal.peak"
    rows.append(("Noise", noise + noise_caveat(spec)))
    if spec.station is None:
        error = (
            f"within {upper(quantised.open_loop_error or 0)} LSB of floating point, for any input"
        )
        rows.append(("Accuracy", error))
        if (ratio := quantised.dac_lsb / quantised.adc_lsb) != 1:
            rows.append(("Scaling", f"one code of the output is {ratio:.6g} of the input"))
    words = (
        f"ADC {datapath.adc_bits} bits (full scale {converters.adc_full_scale:.4g}), "
        f"DAC {datapath.dac_bits} bits (full scale {converters.dac_full_scale:.4g})\n"
        f"at most: coefficients {built.coefficient_bits}, "
        f"signals {max(datapath.adc_bits, *(node.width for node in datapath.nodes))}, "
        f"sums {max(node.accumulator for node in datapath.nodes)} bits"
    )
    return [*rows, ("Word lengths", words), ("Core", core(built))]


def noise_caveat(spec: Spec) -> str:
    """A feedforward relay sends the DAC's noise round again, which the budget leaves out."""
    feedforward = spec.station is not None and spec.station.canceler == "feedforward"
    return ", with the loop open" * feedforward


def above_bound(norm: float, bound: float) -> str:
    if bound <= 0:
        return "and the bound is 0"
    return f"{decibels(norm, bound):.3f} dB above the bound of {bound:.5g}"


def margins(loop: Stability) -> str:
    flat = "any" if loop.gain_margin >= LARGEST_MARGIN else f"a {margin(loop.gain_margin)}"
    error = "any error" if loop.margin >= LARGEST_MARGIN else f"an error of {margin(loop.margin)}"
    return f"survives {error} in the path, or {flat} change of its gain alone"


def size(filter: Filter) -> str:
    taps = sum(bool(x) for section in filter.sections for x in section.b)
    poles = sum(len(section.a) - 1 for section in filter.sections)
    parts = [count(taps, "tap"), count(poles, "pole"), count(filter.multipliers, "multiplier")]
    return ", ".join(parts if poles else parts[::2])


def core(built: DesignFile) -> str:
    facts, spec = built.core, built.canceler.spec
    text = (
        f"{count(facts['multipliers'], 'multiplier')} (18 x 18), "
        f"a latency of {count(facts['latency'], 'clock')}"
    )
    if spec.clock is not None:
        return f"{text} at {spell(spec.clock, 'Hz')}"
    if spec.station is None:
        return text
    return f"{text}\nwith no fpga.clock, the core's latency is not held to relay.latency"
