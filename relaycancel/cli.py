"""The command line. Each command calls the function of its name and prints the result.

Nothing heavy may be imported here, or `--help` would wait for it.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import relaycancel
from relaycancel import arguments, fit_command
from relaycancel.progress import showing_progress
from relaycancel.synth.errors import InfeasibleError, InputError, RelayCancelError, ToolError

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class Outcome(NamedTuple):
    """``text`` goes to standard output, or with --json ``data`` does."""

    status: int
    data: dict[str, Any]
    text: str = ""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: threads would only slow them and make the last bits vary.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    as_json = "--json" in words
    outcome = _attempt(words, as_json)
    try:
        if text := json.dumps(outcome.data, allow_nan=False) if as_json else outcome.text:
            print(text, flush=True)
    except BrokenPipeError:
        # The reader has seen enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.status


def _attempt(words: list[str], as_json: bool) -> Outcome:
    try:
        args = arguments.parser().parse_args(words)
        with ExitStack() as stack:
            stack.enter_context(_stdout_reserved())
            stack.enter_context(_kill_as_interrupt())
            if "quiet" not in args:
                stack.enter_context(showing_progress(sys.stderr))
            result = _call(args)
        return _present(result, as_json)
    except InputError as error:
        return _failure(BAD_INPUT, "input", str(error), key=error.key, file=error.file)
    except InfeasibleError as error:
        return _failure(FAILED, "infeasible", str(error))
    except ToolError as error:
        return _failure(FAILED, "tool", str(error))
    except RelayCancelError as error:
        return _failure(FAILED, "check", str(error))
    except KeyboardInterrupt:
        return _failure(INTERRUPTED, "interrupted", "interrupted")
    except Exception as error:
        traceback.print_exc()
        return _failure(FAILED, "internal", f"this is a bug in relaycancel: {error!r}")


def _call(args: argparse.Namespace) -> Any:
    if args.command == "fit":
        return fit_command.run(args)
    # The options are named as the function's parameters, and absent unless given.
    options = {k: v for k, v in vars(args).items() if k not in ("command", "json", "quiet")}
    return getattr(relaycancel, args.command)(**options)


def _present(result: Any, as_json: bool) -> Outcome:
    if isinstance(result, Path):
        return Outcome(DONE, {"ok": True, "file": str(result)}, f"Wrote {result}")
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    ok = getattr(result, "ok", True)
    if not as_json:
        return Outcome(DONE if ok else FAILED, {}, result.summary())
    if not ok:
        print(result.summary(), file=sys.stderr)
    return Outcome(DONE if ok else FAILED, {"ok": ok, **result.to_json()})


def _failure(status: int, kind: str, message: str, key: str = "", file: str = "") -> Outcome:
    print(f"relaycancel: error: {message}", file=sys.stderr)
    data = {"ok": False, "error": message, "kind": kind, "key": key or None, "file": file or None}
    return Outcome(status, data)


@contextmanager
def _stdout_reserved() -> Iterator[None]:
    """Send to standard error whatever a library, Fortran included, or a tool prints."""
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))
        with suppress(OSError):
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
        yield


@contextmanager
def _kill_as_interrupt() -> Iterator[None]:
    """Let `kill` unwind as Ctrl-C does, so that scratch folders and child processes go too."""
    with ExitStack() as stack:
        with suppress(ValueError):  # raised off the main thread
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous)
        yield
