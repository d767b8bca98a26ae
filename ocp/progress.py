"""How long work reports what it is doing. The library prints nothing; a caller may listen."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

Listener = Callable[[str, int | None, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(step: str, done: int | None = None, total: int | None = None) -> None:
    """Announce a step, with a count where the work has a known length."""
    listener = _listener.get()
    if listener is not None:
        listener(step, done, total)


class listening:
    """Send the reports made inside the block to `listener`; None silences them.

    Not a generator: one that an interrupt left open would be closed later, in another context.
    """

    def __init__(self, listener: Listener | None) -> None:
        self._listener = listener

    def __enter__(self) -> None:
        self._token = _listener.set(self._listener)

    def __exit__(self, *_: object) -> None:
        _listener.reset(self._token)
