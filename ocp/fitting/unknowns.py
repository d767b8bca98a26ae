"""The names to estimate: their bounds, priors and first values, and the scale of the search."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.ensembles.distributions import Distribution, read_distribution, split_at_commas
from ocp.errors import ModelError, suggest
from ocp.fitting.priors import Priors
from ocp.model.entry import read_quantity
from ocp.model.groups.formulas import for_each_member
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.numerics.sampling import unit_sample

MAX_UNKNOWNS = 50
_DECADES = 3  # how far below its first value a quantity is still searched on the log scale


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The search runs in z = asinh(value/unit): the log scale, except that it can reach 0."""

    names: tuple[str, ...]
    first: Array
    lower: Array
    upper: Array
    unit: Array
    priors: Priors

    def z(self, values: Array) -> Array:
        """Values as points of the search."""
        return np.asarray(np.arcsinh(values / self.unit))

    def values(self, z: Array) -> Array:
        """Points of the search as values."""
        return np.asarray(np.clip(self.unit * np.sinh(z), self.lower, self.upper))

    def slope(self, z: Array) -> Array:
        """The derivative of each value by its z."""
        return np.asarray(self.unit * np.cosh(z))

    def starts(self, count: int, seed: int) -> Array:
        """The first values, then a Latin hypercube: by priors, bounds or a factor 10 either way."""
        z = self.z(self.first)
        if count == 1:
            return z[None]
        lower, upper = self.z(self.lower), self.z(self.upper)
        closed = np.isfinite(upper - lower)
        reach = math.log(10)
        low = np.where(closed, lower, np.maximum(lower, z - reach))
        high = np.where(closed, upper, np.minimum(upper, z + reach))
        # A bound of 0 says nothing of the size, so the starts stay near the first value.
        low = np.where(self.lower == 0, np.maximum(low, z - reach), low)
        shares = unit_sample("lhs", count - 1, len(z), seed)
        others = low + shares * (high - low)
        for i, law in self.priors.laws.items():
            others[:, i] = np.arcsinh(law.quantile(shares[:, i]) / self.unit[i])
        return np.vstack([z, others.clip(lower, upper)])


def read_unknowns(problem: Problem, estimate: str | Iterable[str] | Mapping[str, Any]) -> Unknowns:
    """`estimate` lists names, or maps each to its bounds, to a prior or to None."""
    numbers = problem.numbers
    now = {**numbers.parameters, **dict(zip(problem.states, numbers.initial, strict=True))}
    rows: dict[str, tuple[float, ...]] = {}
    laws: dict[int, Distribution] = {}
    for name, given in _members(problem, estimate):
        _check_name(problem, name, now)
        if name in rows:
            raise ModelError(f"'{name}' is to be estimated twice. Name it once.")
        first = now[name]
        if isinstance(given, str):
            with Origin(f"The prior of '{name}'").at():
                law = laws[len(rows)] = read_distribution(
                    problem.tables.time.numbered(given), problem
                )
            lower, upper = _prior_bounds(problem, name, law, first)
            if not lower < first < upper:
                first = float(law.quantile(np.array(0.5)))
        else:
            lower, upper = _bounds(problem, name, given, first)
        if not lower <= first <= upper:
            closed = math.isfinite(upper - lower)
            first = (lower + upper) / 2 if closed else min(max(first, lower), upper)
        size = abs(first) or min(upper - lower, 1.0)
        rows[name] = (first, lower, upper, size / 10**_DECADES if first and lower >= 0 else size)
    if not 0 < len(rows) <= MAX_UNKNOWNS:
        raise ModelError(
            f"There are {len(rows)} names to estimate. Give from 1 to the limit of {MAX_UNKNOWNS}."
        )
    firsts, lowers, uppers, units = np.array(list(rows.values())).T
    return Unknowns(tuple(rows), firsts, lowers, uppers, units, Priors(laws))


def _members(
    problem: Problem, estimate: str | Iterable[str] | Mapping[str, Any]
) -> Iterator[tuple[str, Any]]:
    """Each name with its bounds or prior. A family, such as `C[1,b]`, stands for its members."""
    if isinstance(estimate, Mapping):
        items = list(estimate.items())
    else:
        texts = [estimate] if isinstance(estimate, str) else map(str, estimate)
        parts = (part for text in texts for part in split_at_commas(text) if part.strip())
        items = [_item(problem.tables.time.numbered(part)) for part in parts]
    for given, known in items:
        with Origin("--estimate").at():
            if isinstance(known, str):
                yield from list(for_each_member(str(given), known, problem.equations.names))
            else:
                yield from [(name, known) for name in problem.equations.names.selected(str(given))]


def _item(text: str) -> tuple[str, Any]:
    """NAME, NAME=LOW:HIGH, NAME=[LOW,HIGH] or NAME=LAW(...)."""
    name, equals, known = (part.strip() for part in text.partition("="))
    if not equals or re.fullmatch(r"\w+\s*\([^:]*\)", known):
        return name, known or None
    ends = [end.strip() or None for end in known.strip("[]").replace(",", ":").split(":")]
    if len(ends) != 2:
        raise ModelError(
            f"--estimate {text.strip()[:60]!r}: bounds are written NAME=LOW:HIGH, and a prior as "
            '"NAME=normal(5, 1)". A first value is given with --set.'
        )
    return name, [end and _bound(end) for end in ends]


def _bound(text: str) -> float:
    """A number, which may be typed as a formula without names, such as 1/12."""
    if text in ("inf", "-inf"):
        return float(text)
    with Origin("--estimate").at():
        value = read_quantity(text, ())
    if not isinstance(value, float):
        raise ModelError(f"--estimate: the bound {text[:40]!r} is not a number. Give one.")
    return value


def _check_name(problem: Problem, name: str, known: Mapping[str, float]) -> None:
    if name in known:
        return
    if name in problem.controls:
        fault = "it is a control. Hold it at a new parameter, and estimate that."
    elif name in problem.definitions:
        fault = "it is a definition. Estimate the parameters in its formula."
    else:
        fault = f"it is neither a parameter nor a state. {suggest(name, known)}"
    raise ModelError(f"Cannot estimate '{name[:40]}': {fault}")


def _prior_bounds(
    problem: Problem, name: str, law: Distribution, value: float
) -> tuple[float, float]:
    """The law's support. A normal law is cut off as if there were none, unless it centres on 0."""
    lower, upper = _bounds(problem, name, None, value)
    if problem[name].range is None and (law.kind != "normal" or law.mode <= 0):
        lower = -math.inf
    lower, upper = max(lower, law.support[0]), min(upper, law.support[1])
    if not lower < upper:
        raise ModelError(f"The prior of '{name}', {law}, lies outside its range. Change one.")
    return lower, upper


def _bounds(problem: Problem, name: str, given: Any, value: float) -> tuple[float, float]:
    """Those given; else the model's range; else only that what is not negative stays so."""
    lower, upper = 0.0 if value >= 0 else -math.inf, math.inf
    if problem[name].range is not None:
        i = problem.equations.inputs.index(name)
        lower, upper = problem.numbers.input_lower[i], problem.numbers.input_upper[i]
    if given is not None:
        try:
            low, high = problem.tables.time.numbered(given)
            lower = lower if low is None else float(low)
            upper = upper if high is None else float(high)
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of '{name}' are not two numbers. Give (low, high)."
            ) from None
    if not lower < upper:
        raise ModelError(
            f"The bounds of '{name}', {lower:g} and {upper:g}, leave nothing to choose. "
            "Give the lower one first, and the upper one above it."
        )
    return lower, upper
