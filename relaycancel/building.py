"""`relaycancel build`: design, quantise, generate, and write the folder."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relaycancel import report, wording
from relaycancel.canceler import Canceler, core_timing, synthesise
from relaycancel.codegen.datapath import Datapath
from relaycancel.codegen.names import identifier
from relaycancel.codegen.quantise import quantise, quantise_filter
from relaycancel.codegen.quantised import Quantised
from relaycancel.design_file import FILE, DesignFile
from relaycancel.firmware.generate import generate as generate_c
from relaycancel.folder import check_folder, write_folder
from relaycancel.hdl.generate import generate as generate_hdl
from relaycancel.hdl.timing import Timing
from relaycancel.progress import log
from relaycancel.spec_sources import SpecSource, load_spec
from relaycancel.synth.design import Design
from relaycancel.text import blaming


@dataclass(frozen=True)
class Build:
    """A folder as it was written. ``files`` are relative to it."""

    folder: Path
    files: tuple[str, ...]
    warnings: tuple[str, ...]
    _design: DesignFile = field(repr=False)

    @property
    def canceler(self) -> Canceler:
        """The design with its quantised coefficients, and the norm of their real loop."""
        return self._design.canceler

    @property
    def datapath(self) -> Datapath:
        return self._design.quantised.datapath

    @property
    def timing(self) -> Timing:
        """With ``datapath``, what `Core` needs to be the core in the folder."""
        return core_timing(self.canceler.spec)

    def to_json(self) -> dict[str, Any]:
        return self._design.to_json() | {
            "folder": str(self.folder),
            "files": list(self.files),
            "warnings": list(self.warnings),
        }

    def figures(self) -> str:
        return wording.table(wording.heading(self.canceler.spec), wording.build_rows(self._design))

    def summary(self) -> str:
        where = self.folder / report.FILE
        return f"{self.figures()}\nBuilt, but not verified yet. The report is {where}"


def build(spec: SpecSource, folder: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Build:
    """Write design.json, the C, the Verilog and the report. Needs no compiler or simulator.

    If anything fails, the folder is left as it was.
    """
    checked, target = load_spec(spec, overrides), Path(folder)
    check_folder(target)
    ideal, found = synthesise(checked)
    quantised = fixed_point(ideal, found)
    name = identifier(checked.name)
    log.info("Generating the C and the Verilog")
    with blaming(checked.file):
        core = generate_hdl(quantised.datapath, name, core_timing(ideal.spec))
        firmware = generate_c(quantised.datapath, name)
    text = DesignFile.of(ideal, quantised, core.facts()).text()
    # The report is made from what was stored, so that `verify` writes the same one.
    stored = DesignFile.from_json(json.loads(text))
    files = {
        FILE: text,
        report.FILE: report.render(stored),
        **{f"firmware/{path}": content for path, content in firmware.items()},
        **{f"hdl/{path}": content for path, content in core.files.items()},
    }
    warnings = write_folder(target, files)
    return Build(target, tuple(files), (*stored.canceler.warnings, *warnings), stored)


def fixed_point(ideal: Canceler, found: Design | None) -> Quantised:
    """Quantise what `synthesise` returned."""
    spec = ideal.spec
    log.info("Choosing and proving the word lengths")
    with blaming(spec.file):
        if found is not None:
            return quantise(found, spec.converters, spec.goals, spec.options)
        recursive = spec.goals.recursive
        return quantise_filter(ideal.filter, spec.converters, spec.iq, spec.options, recursive)
