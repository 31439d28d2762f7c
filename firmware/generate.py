"""A datapath as C: the files of DIR/firmware."""

from __future__ import annotations

from relaycancel.codegen.datapath import Datapath
from relaycancel.firmware.rendering import render
from relaycancel.firmware.source import describe


def generate(datapath: Datapath, name: str) -> dict[str, str]:
    """The text of each file, by its path in the folder. ``name`` must be a C identifier."""
    variables = describe(datapath, name)
    return {
        f"{name}.h": render("header.h", **variables),
        f"{name}.c": render("source.c", **variables),
    }
