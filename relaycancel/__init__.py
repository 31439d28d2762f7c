"""Sampled-data H∞ echo cancelers, from a station's spec to verified C and HDL.

Each command is the function of the same name. The names below are the public interface, and load
on first use so that `relaycancel --help` does not wait for NumPy.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relaycancel.building import Build, build
    from relaycancel.canceler import Canceler, design
    from relaycancel.estimation import Estimate, estimate
    from relaycancel.fit_result import FitResult
    from relaycancel.fitting import fit
    from relaycancel.hdl.core import Core
    from relaycancel.reloading import Reload, reload
    from relaycancel.simulating import Simulation, simulate
    from relaycancel.spec import Spec
    from relaycancel.spec_sources import load_spec
    from relaycancel.starter import init
    from relaycancel.synth.errors import InfeasibleError, InputError, RelayCancelError, ToolError
    from relaycancel.synth.filters import Filter
    from relaycancel.synth.station import Echo, Station
    from relaycancel.verification import Verification, run, verify

__version__ = "0.1.0"

__all__ = [
    "Build",
    "Canceler",
    "Core",
    "Echo",
    "Estimate",
    "Filter",
    "FitResult",
    "InfeasibleError",
    "InputError",
    "RelayCancelError",
    "Reload",
    "Simulation",
    "Spec",
    "Station",
    "ToolError",
    "Verification",
    "build",
    "design",
    "estimate",
    "fit",
    "init",
    "load_spec",
    "reload",
    "run",
    "simulate",
    "verify",
]

# No module may share a name with an export: importing it would replace the function.
_HOMES = {
    "building": ("Build", "build"),
    "canceler": ("Canceler", "design"),
    "estimation": ("Estimate", "estimate"),
    "fit_result": ("FitResult",),
    "fitting": ("fit",),
    "hdl.core": ("Core",),
    "reloading": ("Reload", "reload"),
    "simulating": ("Simulation", "simulate"),
    "spec": ("Spec",),
    "spec_sources": ("load_spec",),
    "starter": ("init",),
    "synth.errors": ("InfeasibleError", "InputError", "RelayCancelError", "ToolError"),
    "synth.filters": ("Filter",),
    "synth.station": ("Echo", "Station"),
    "verification": ("Verification", "run", "verify"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"relaycancel.{module}"), name)
    raise AttributeError(f"module 'relaycancel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
