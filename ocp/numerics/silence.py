"""Calls into IPOPT and CVODES that print nothing, from any thread, and can be interrupted."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ocp.numerics.cache import stored
from ocp.numerics.signals import passing_on_signals

P = ParamSpec("P")
R = TypeVar("R")
Reader = Callable[[str], None]

# `sys.stdout` belongs to the whole process, so only one thread at a time may replace it.
_turn = threading.RLock()


class _Capture(threading.local):
    """What the current thread does with its output. `line` is the last one, if it is unfinished."""

    active = False
    reader: Reader | None = None
    line = ""

    def take(self, text: str) -> None:
        if self.reader is None:
            return
        *lines, self.line = (self.line + text).split("\n")
        self.active = False  # the reader may print
        try:
            for line in filter(str.strip, lines):
                self.reader(line)
        finally:
            self.active = True


_capture = _Capture()


class _Diverted:
    """Stands in for a standard stream. What other threads write goes through as before."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if _capture.active:
            _capture.take(text)
        elif self._stream is not None:  # a windowed program has no streams
            self._stream.write(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _stand_in(name: str, stream: Any) -> _Diverted:
    """It must outlive its use: `print` in another thread holds no reference of its own to it."""
    return stored(silenced, name, id(stream), lambda: _Diverted(stream))


def silenced(work: Callable[P, R], reader: Reader | None = None) -> Callable[P, R]:
    """`work`, with what it prints held back, or handed to `reader` line by line."""

    @passing_on_signals
    @wraps(work)
    def quiet(*args: P.args, **options: P.kwargs) -> R:
        with _turn:
            stdout, stderr, before = sys.stdout, sys.stderr, (_capture.active, _capture.reader)
            for_stdout, for_stderr = _stand_in("stdout", stdout), _stand_in("stderr", stderr)
            try:
                sys.stdout, sys.stderr = for_stdout, for_stderr
                _capture.active, _capture.reader, _capture.line = True, reader, ""
                return work(*args, **options)
            finally:  # with no call and no loop, where a signal could cut it short
                _capture.active, _capture.reader = before
                if sys.stdout is for_stdout:  # another thread may have redirected it meanwhile
                    sys.stdout = stdout
                if sys.stderr is for_stderr:
                    sys.stderr = stderr

    return quiet
