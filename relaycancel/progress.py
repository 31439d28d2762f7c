"""Progress on standard error. Every part reports its steps to the "relaycancel" logger."""

from __future__ import annotations

import logging
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

log = logging.getLogger("relaycancel")


@contextmanager
def showing_progress(stream: TextIO) -> Iterator[None]:
    """One line with a running clock on a terminal, and a line a step anywhere else."""
    handler = _StatusLine(stream) if stream.isatty() else logging.StreamHandler(stream)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.close()


class _StatusLine(logging.Handler):
    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream, self._step, self._start = stream, "", time.monotonic()
        self._done = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()

    def emit(self, record: logging.LogRecord) -> None:
        self._step = record.getMessage()

    def close(self) -> None:
        self._done.set()
        self._ticker.join()
        super().close()

    def _tick(self) -> None:
        shown = ""
        while not self._done.wait(0.2):
            line = f"[{time.monotonic() - self._start:3.0f} s] {self._step}"
            shown = line.ljust(len(shown))[: shutil.get_terminal_size().columns - 1]
            print(f"\r{shown}", end="", file=self._stream, flush=True)
        print(f"\r{' ' * len(shown)}\r", end="", file=self._stream, flush=True)
