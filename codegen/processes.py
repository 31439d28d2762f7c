"""Runs an outside tool quietly, and never for ever."""

from __future__ import annotations

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from relaycancel.synth.errors import ToolError

_LOG_BYTES = 1 << 20


class Finished(NamedTuple):
    """``status`` is None if the tool had to be stopped."""

    status: int | None
    log: str

    def complaint(self, lines: int = 12) -> str:
        """The part of the log that says what went wrong."""
        rows = [row for row in self.log.splitlines() if row.strip()]
        first = next((n for n, row in enumerate(rows) if "error" in row.lower()), None)
        return "\n".join(rows[-lines:] if first is None else rows[first : first + lines])


def execute(
    command: Sequence[str | Path],
    folder: Path | None,
    seconds: float,
    environment: Mapping[str, str] | None = None,
    heartbeat: Path | None = None,
) -> Finished:
    """Run in ``folder`` for at most ``seconds``, counted anew whenever ``heartbeat`` grows."""
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            raise ToolError(f"{command[0]} cannot be run: {error.strerror}") from None
        try:
            status = _wait(process, seconds, heartbeat)
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # with its children
                process.wait()
        log.seek(max(0, log.seek(0, os.SEEK_END) - _LOG_BYTES))
        return Finished(status, log.read().decode(errors="replace"))


def split_command(text: str) -> list[str]:
    """The words of a command that the user gave, such as the value of CC."""
    try:
        return [text] if shutil.which(text) else shlex.split(text)
    except ValueError as error:
        raise ToolError(f"the command {text!r} cannot be read: {error}") from None


def _wait(process: subprocess.Popen[bytes], seconds: float, heartbeat: Path | None) -> int | None:
    beats, deadline = 0, time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(timeout=min(seconds, 1.0))
        if heartbeat and heartbeat.exists() and heartbeat.stat().st_size > beats:
            beats, deadline = heartbeat.stat().st_size, time.monotonic() + seconds
    return None
