"""The failure of a core under test."""

from relaycancel.synth.errors import RelayCancelError


class CoreError(RelayCancelError):
    """The Verilog is at fault (exit 1): it does not compile, hangs, or breaks its protocol."""
