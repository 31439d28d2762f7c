"""Imports run one way: synth <- codegen <- hdl, firmware <- the front."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PARTS = ("synth", "codegen", "hdl", "firmware")
MAY_IMPORT = {
    "synth": {"synth"},
    "codegen": {"synth", "codegen"},
    "hdl": {"synth", "codegen", "hdl"},
    "firmware": {"synth", "codegen", "firmware"},
}
# The back ends read a datapath. Of synth they need the errors and an array type, not the theory.
FREE_OF_THEORY = {"relaycancel.synth.errors", "relaycancel.synth.systems"}


def imported(source):
    """Every name that the source imports, at any depth, in full."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            prefix = "." * node.level + (node.module or "")
            yield from (f"{prefix}.{alias.name}" for alias in node.names)


def breaches(part, source):
    found = []
    for name in imported(source):
        top, inner = [*name.split("."), ""][:2]
        ours = top == "relaycancel"
        theory = ours and inner == "synth" and ".".join(name.split(".")[:3]) not in FREE_OF_THEORY
        if (
            top in ("", *PARTS)
            or (ours and inner not in MAY_IMPORT[part])
            or (theory and part in ("hdl", "firmware"))
        ):
            found.append(name)
    return found


@pytest.mark.parametrize("part", PARTS)
def test_imports_run_one_way(part):
    files = sorted((ROOT / part).glob("*.py"))
    assert files
    found = {file.name: breaches(part, file.read_text(encoding="utf-8")) for file in files}
    assert {name: names for name, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("part", "source"),
    [
        ("synth", "from relaycancel.codegen.model import Model"),
        ("synth", "import relaycancel"),
        ("codegen", "def late():\n    from relaycancel import spec"),
        ("hdl", "import relaycancel.firmware.host"),
        ("hdl", "from ..firmware import host"),
        ("firmware", "from relaycancel.synth import norm"),
        ("codegen", "from synth.errors import InputError"),
    ],
)
def test_a_breach_is_seen(part, source):
    assert breaches(part, source)
