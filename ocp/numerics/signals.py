"""Passing on what a signal handler raises, such as Ctrl-C or a caller's timeout.

CasADi runs Python's handlers while it works, and stops if one raises. But it drops the exception,
and reports a failure of its own or none, even in a sum of two symbols. So the exception is noted on
its way out of the handler.

Python runs a handler as a function begins, after a call returns, and where a loop turns. That
includes the `__enter__` and `__exit__` of a context manager written in Python, which an interrupt
can therefore leave open. So whatever holds a lock, or changes the whole process, wraps a function.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_SIGNALS: tuple[int, ...] = tuple(signal.valid_signals())
_raised: ContextVar[list[BaseException] | None] = ContextVar("raised", default=None)


def passing_on_signals(work: Callable[P, R]) -> Callable[P, R]:
    """`work` ends with a handler's exception, even if code inside caught or replaced it."""

    @wraps(work)
    def guarded(*args: P.args, **options: P.kwargs) -> R:
        if threading.current_thread() is not threading.main_thread():  # handlers run only there
            return work(*args, **options)
        if (raised := _raised.get()) is None:
            # In a copy, no context variable outlasts an interrupt: not even NumPy's `errstate`.
            return copy_context().run(_noting, partial(guarded, *args, **options))
        try:
            return work(*args, **options)
        finally:
            if raised:
                raise raised[0] from raised[0].__cause__

    return guarded


def _noting(work: Callable[[], R]) -> R:
    """Do the work with a stand-in for each handler, which notes what that handler raises."""
    raised: list[BaseException] = []
    stand_ins: dict[int, Any] = {}

    def note(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    def restore() -> None:
        for number, stand_in in stand_ins.items():
            if signal.getsignal(number) is stand_in:  # a handler may have set another
                signal.signal(number, stand_ins[number].args[0])

    _raised.set(raised)
    try:
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                stand_ins[number] = partial(note, handler)
                signal.signal(number, stand_ins[number])
        return work()
    finally:
        try:
            restore()
        except BaseException:  # the signal came just now
            restore()
            raise
