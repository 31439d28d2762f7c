"""The core as one Verilog module with conventional port names."""

from __future__ import annotations

import re

from amaranth import ClockDomain, Value
from amaranth.back import verilog

from relaycancel.hdl.core import Core
from relaycancel.hdl.ports import BUS_PREFIX, CLEAR_FLAGS, FLAGS

_RAM = re.compile(r"\(\* no_rw_check = .*\*\)\n.*\n  initial begin\n(?:    .*\n)*  end\n")
_INITIAL = re.compile(r"  initial begin\n(?:    .*\n)*  end\n")


def to_verilog(core: Core, name: str) -> str:
    """Verilog-2005, with no source locations."""
    top = core.elaborate(None)
    top.domains.sync = domain = ClockDomain("sync")
    ports = {"clk": domain.clk, "rst": domain.rst}
    for prefix, stream in ("s_axis", core.adc), ("m_axis", core.dac):
        ports[f"{prefix}_tdata"] = Value.cast(stream.payload)
        ports |= {f"{prefix}_tvalid": stream.valid, f"{prefix}_tready": stream.ready}
    ports |= {flag: getattr(core, flag) for flag in (*FLAGS, CLEAR_FLAGS)}
    if core.datapath.reloadable:
        members = core.bus.signature.members
        ports |= {f"{BUS_PREFIX}_{member}": getattr(core.bus, member) for member in members}
    for port, signal in ports.items():
        signal.name = port
    core._MustUse__used = True  # elaborated by hand above, to keep the module flat
    text = verilog.convert(
        top, name=name, ports=list(ports.values()), emit_src=False, strip_internal_attrs=True
    )
    # The first line names the release of Yosys. A delay's RAM is masked until it is written, so
    # its thousands of initial values say nothing.
    text = text[text.index("module ") :]
    return _RAM.sub(lambda ram: _INITIAL.sub("", ram[0]), text)
