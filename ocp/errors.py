"""The failures that the library reports. Each message names a place, a cause and a remedy."""

from __future__ import annotations

import math
import numbers
import unicodedata
from collections.abc import Iterable
from typing import Any

# Greek letters that pass for Latin ones, on paper and on screen.
_LOOKALIKES = str.maketrans("νυρωκα", "vupwka")


class Error(Exception):
    """The base of every failure that the library raises on purpose.

    Its message names the place, the cause and the remedy.

    Examples:
        >>> try:
        ...     ocp.solve("education", method="colocation")
        ... except ocp.Error as error:
        ...     print(error)
        There is no method 'colocation'. Did you mean 'collocation'?
    """


class ModelError(Error):
    """The input is wrong: a model, a value, an option or a file. The command exits with 2.

    One for a name that a problem or a result does not hold is also a `KeyError`.

    Examples:
        >>> ocp.load("education").with_values(betta=0.03)
        Traceback (most recent call last):
        ocp.errors.ModelError: Cannot set 'betta': the model has no such name. Did you mean 'beta'?
    """


class UnknownName(ModelError, KeyError):
    """A result was asked for a name that it does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])


class ModelWarning(UserWarning):
    """The input was read, but may not mean what its author intended."""


class SolveError(Error):
    """The input was accepted, but no result was found. The command exits with 1.

    Attributes:
        last: The last iterate of a solve, as a `Solution` with the status "failed"; or None.

    Examples:
        >>> growing = ocp.Problem(time={"end": 2}, states={"x": 1}, dynamics={"x": "x^2"})
        >>> ocp.simulate(growing)
        Traceback (most recent call last):
        ocp.errors.SolveError: The simulation broke down between t = ...
    """

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.last)


class Infeasible(SolveError):
    """No policy was found that meets the constraints."""


def check_count(value: Any, name: str, least: int, most: float = math.inf) -> None:
    """Refuse anything but a whole number in its range."""
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        span = f" from {least} to {most:,}" if most < math.inf else f", {least} or more"
        raise ModelError(f"{name} is {value!r}, which is out of range. Give a whole number{span}.")


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else a list of them."""
    import difflib

    names = list(known)
    if not names:
        return "There are none to choose from."
    shape = name.translate(_LOOKALIKES)
    if twins := [one for one in names if one != name and one.translate(_LOOKALIKES) == shape]:
        return f"Did you mean '{twins[0][:60]}'? One has a Greek letter, and the other a Latin one."
    spellings: dict[str, list[str]] = {}
    for candidate in names:
        spellings.setdefault(_spelt_out(candidate), []).append(candidate)
    near = difflib.get_close_matches(_spelt_out(name), spellings, n=1, cutoff=0.6)
    if near:
        # Of Lambda and lambda, the one in the same letter case.
        best = max(spellings[near[0]], key=lambda n: n[:1].isupper() == name[:1].isupper())
        return f"Did you mean '{best[:60]}'?"
    listed = ", ".join(candidate[:60] for candidate in names[:20])
    return f"Choose from: {listed}{', ...' if len(names) > 20 else ''}."


def _spelt_out(name: str) -> str:
    """In lower case, with Greek letters by their names, so that `β` is near `beta`."""

    def letter(character: str) -> str:
        words = unicodedata.name(character, "").lower().replace("lamda", "lambda").split()
        return words[-1] if words[:1] == ["greek"] else character

    short = name[-60:].casefold()
    return short if short.isascii() else "".join(map(letter, short))
