"""The lower bound: no causal stable filter has a smaller norm.

A norm of γ needs a causal Q inside the discs. Divided by the outer function of the radii, that
is Nehari's problem, which has a solution exactly when a Hankel operator's norm is at most 1.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from relaycancel.synth.discs import Slices
from relaycancel.synth.grids import Grid, power_of_two
from relaycancel.synth.norm import ErrorSystem
from relaycancel.synth.systems import Array

_ACCURACY = 1e-4
_MOST_ENTRIES = 1 << 22  # frequencies times aliases
_LANCZOS_STEPS = 24


def lower_bound(system: ErrorSystem) -> float:
    """The optimal norm from below: the grid is doubled until it settles, less the last change."""
    floor = system.floor
    size, largest = _sizes(system)
    values = [_optimum(system, size, floor)]
    while values[-1] > floor:
        size *= 2
        values.append(_optimum(system, size, values[-1]))
        change = abs(values[-1] - values[-2])
        if change <= _ACCURACY * values[-1] or size >= largest:
            return max(floor, (values[-1] - change) * (1 - _ACCURACY / 5))
    return floor


def reachable(system: ErrorSystem, gamma: float) -> bool:
    """Whether some causal filter has a norm of at most gamma."""
    size = 2 * _sizes(system)[0]
    return gamma > system.floor and _Nehari(system, size).distance(gamma) <= 1


def _sizes(system: ErrorSystem) -> tuple[int, int]:
    """The first and the last FFT size. Every response must die out within half of the first."""
    lifting = system.lifting
    slowest = min(-pole.real for part in lifting.systems for pole in part.poles)
    span = np.ptp(lifting.delays) - min(lifting.delays.min(), 0)
    columns = len(lifting.near)
    largest = power_of_two(_MOST_ENTRIES / max(columns, 8) * (1 if lifting.is_real else 0.5))
    return power_of_two(max(512, 16 * (span + 1), min(48 / slowest, largest / 2))), largest


def _optimum(system: ErrorSystem, size: int, guess: float) -> float:
    """The γ at which the Hankel norm is 1, or the floor where causality costs next to nothing."""
    problem, floor = _Nehari(system, size), system.floor
    least = np.log(floor * (1 + 2 * _ACCURACY))
    known: dict[float, float] = {}

    def excess(level: float) -> float:
        if level not in known:
            known[level] = np.log(problem.distance(np.exp(level)) + 1e-9)
        return known[level]

    low = high = max(least, np.log(guess))
    step = 0.1 if guess == floor else 4 * _ACCURACY
    for _ in range(24):
        if excess(high) > 0:
            low, high = high, high + step
        elif excess(low) > 0:
            return float(np.exp(brentq(excess, low, high, xtol=_ACCURACY / 50, disp=False)))
        elif low > least:
            low, high = max(least, low - step), low
        else:
            break
        step *= 3
    return floor


class _Nehari:
    def __init__(self, system: ErrorSystem, size: int) -> None:
        self._grid = Grid(size, system.lifting.is_real, np.zeros(0))
        self._slices: Slices = system.on(self._grid)
        # Time is counted from the first echo, so that a common delay needs no larger grid.
        self._lead = int(np.floor(system.lifting.delays.min()))
        self._advance = np.exp(1j * self._lead * self._grid.theta)

    def distance(self, gamma: float) -> float:
        """How far the nearest causal filter is from the discs' centres, in radii."""
        size = self._grid.size
        forward, back = (
            (np.fft.rfft, np.fft.irfft) if self._grid.half else (np.fft.fft, np.fft.ifft)
        )
        centre, radius = self._slices.disc(gamma)
        cepstrum = back(np.log(radius))
        cepstrum[1 : size // 2] *= 2
        cepstrum[size // 2 + 1 :] = 0
        response = back(centre * self._advance * np.exp(-forward(cepstrum)))
        return _hankel_norm(response[-np.arange(self._lead + 1, size // 4)])


def _hankel_norm(sequence: Array) -> float:
    """The norm of the matrix sequence[i + j], from below, by Lanczos iteration."""
    rest = np.cumsum(np.abs(sequence[::-1]))[::-1]
    length = int(np.count_nonzero(rest > 1e-7))
    if not length:
        return 0.0
    spectrum = np.fft.fft(sequence[:length], power_of_two(2 * length))

    def times(vector: Array) -> Array:
        product = np.fft.ifft(spectrum * np.fft.fft(vector[::-1], len(spectrum)))
        return product[length - 1 : 2 * length - 1]

    basis = np.zeros((0, length), dtype=complex)
    images, vector, norm = basis, sequence[:length].conj(), 0.0
    for _ in range(min(length, _LANCZOS_STEPS)):
        before = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis.conj() @ vector) @ basis
        if np.linalg.norm(vector) <= 1e-10 * before:
            break
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images = np.vstack([images, times(basis[-1])])
        last, norm = norm, float(np.sqrt(np.linalg.eigvalsh(images.conj() @ images.T)[-1]))
        if norm <= last * (1 + 1e-7):
            break
        vector = times(images[-1].conj()).conj()
    return norm
