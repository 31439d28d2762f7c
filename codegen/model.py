"""The bit-true model of a datapath."""

from __future__ import annotations

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from relaycancel.codegen.datapath import ADC, DAC, Code, Datapath, Node, code_range
from relaycancel.synth.systems import Array


class Model:
    """Runs a datapath from rest, in exact integers."""

    def __init__(self, datapath: Datapath) -> None:
        self.datapath = datapath
        names = [ADC, *(node.name for node in datapath.nodes)]
        depths = {name: datapath.depth(name) + 1 for name in names}
        self._history = {name: deque([(0, 0)] * n, maxlen=n) for name, n in depths.items()}
        self._residues = {n.name: [(0, 0)] * len(n.shaping) for n in datapath.nodes}

    def step(self, adc: Code) -> Code:
        """One ADC code in, one DAC code out."""
        for line in self._history.values():
            line.appendleft((0, 0))
        i, q = (_clamp(int(x), self.datapath.adc_bits) for x in (*adc, 0)[:2])
        self._history[ADC][0] = (i, q)
        for node in self.datapath.nodes:
            self._history[node.name][0] = self._evaluate(node)
        return self._history[DAC][0][: self.datapath.lanes]

    def run(self, adc: ArrayLike) -> Array:
        """Codes of shape (samples, lanes) in, and the same shape out."""
        rows = np.asarray(adc).reshape(-1, self.datapath.lanes).tolist()
        out = np.array([self.step(row) for row in rows], dtype=np.int64)
        return out.reshape(-1, self.datapath.lanes)

    def _evaluate(self, node: Node) -> tuple[int, int]:
        i = q = 0
        for tap in node.taps:
            x, y = self._history[tap.source][tap.delay]
            i += tap.real * x - tap.imag * y << tap.shift
            q += tap.real * y + tap.imag * x << tap.shift
        past = self._residues[node.name]
        for weight, (x, y) in zip(node.shaping, past, strict=True):
            i, q = i + weight * x, q + weight * y
        x, y = _round(i, node), _round(q, node)
        past[:] = [(i - (x << node.shift), q - (y << node.shift)), *past][: len(past)]
        return (_clamp(x, node.width), _clamp(y, node.width)) if node.saturate else (x, y)


def _round(total: int, node: Node) -> int:
    if not node.shift:
        return total
    tie = (total >> node.shift & 1) - 1 if node.rounding == "half_even" else 0
    return total + (1 << node.shift - 1) + tie >> node.shift


def _clamp(value: int, bits: int) -> int:
    low, high = code_range(bits)
    return max(low, min(high, value))
