"""How the C under test fails."""

from relaycancel.synth.errors import RelayCancelError


class FirmwareError(RelayCancelError):
    """The C itself is at fault (exit 1): it does not compile, crashes, hangs or miscomputes."""
