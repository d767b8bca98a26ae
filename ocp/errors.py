"""The failures that the library reports. Each message names a place, a cause and a remedy."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class Error(Exception):
    """Base of every failure that the library raises on purpose."""


class ModelError(Error):
    """The input is wrong: a model, a value, an option or a file."""


class UnknownName(ModelError, KeyError):
    """A result was asked for a name that it does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])


class SolveError(Error):
    """No optimum was found. `last` is the last iterate, as a solution, where there is one."""

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.last)


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else a list of them."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    near = difflib.get_close_matches(name.casefold()[:100], folded, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
