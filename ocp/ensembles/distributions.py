"""The distributions of uncertain values: read from text, and sampled by their quantiles."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ocp.ensembles.variants import settable
from ocp.errors import ModelError, suggest
from ocp.formulas.formula import FormulaError
from ocp.model.entry import as_formula, read_quantity
from ocp.model.groups.formulas import for_each_member
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.named import Named, normal_name
from ocp.numerics.batch import Array

ARGUMENTS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("meanlog", "sdlog"),
    "beta": ("a", "b"),
    "gamma": ("shape", "scale"),
    "triangular": ("low", "mode", "high"),
}
_POSITIVE = ("sd", "sdlog", "a", "b", "shape", "scale")


class Inputs(Protocol):
    """A joint distribution, such as a fit's."""

    @property
    def names(self) -> tuple[str, ...]:
        """The uncertain names."""

    def transform(self, unit_samples: Array) -> Array:
        """Independent uniform numbers in (0, 1), (samples, names), as values."""


@dataclass(frozen=True)
class Distribution:
    """One distribution, with its arguments in the order of `ARGUMENTS`."""

    kind: str
    arguments: tuple[float, ...]

    def quantile(self, share: Array) -> Array:
        """The value below which this share of the distribution lies."""
        if self.kind == "uniform":  # the usual law does without SciPy, which is slow to import
            low, high = self.arguments
            return np.asarray(low + share * (high - low))
        from scipy import special

        law: Any = (self.kind, *self.arguments)
        match law:
            case ("normal", mean, sd):
                values = mean + sd * special.ndtri(share)
            case ("lognormal", mean, sd):
                values = np.exp(mean + sd * special.ndtri(share))
            case ("beta", a, b):
                values = special.betaincinv(a, b, share)
            case ("gamma", shape, scale):
                values = scale * special.gammaincinv(shape, share)
            case _:
                from scipy import stats

                low, mode, high = self.arguments
                values = stats.triang.ppf(share, (mode - low) / (high - low), low, high - low)
        return np.asarray(values)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        if "low" in ARGUMENTS[self.kind]:
            return self.arguments[0], self.arguments[-1]
        return -math.inf if self.kind == "normal" else 0.0, 1.0 if self.kind == "beta" else math.inf

    @property
    def mode(self) -> float:
        """A value of greatest density."""
        law: Any = (self.kind, *self.arguments)
        match law:
            case ("lognormal", mean, sd):
                return math.exp(mean - sd**2)
            case ("beta", a, b):
                return float((a - 1) / (a + b - 2) if min(a, b) > 1 else a > b)
            case ("gamma", shape, scale):
                return float(max(shape - 1, 0) * scale)
        return self.arguments[self.kind == "triangular"]

    def log_density(self, x: Array) -> tuple[Array, Array]:
        """The logarithm of the density, less a constant, and its derivative, inside the support."""
        law: Any = (self.kind, *self.arguments)
        match law:
            case ("normal", mean, sd):
                return -(((x - mean) / sd) ** 2) / 2, (mean - x) / sd**2
            case ("lognormal", mean, sd):
                score = (np.log(x) - mean) / sd
                return -(score**2) / 2 - np.log(x), -(score / sd + 1) / x
            case ("beta", a, b):
                return (a - 1) * np.log(x) + (b - 1) * np.log1p(-x), (a - 1) / x - (b - 1) / (1 - x)
            case ("gamma", shape, scale):
                return (shape - 1) * np.log(x) - x / scale, (shape - 1) / x - 1 / scale
            case ("triangular", low, mode, high):
                end = np.where(x < mode, low, high)
                return np.log((x - end) / (mode - end)), 1 / (x - end)
        return 0 * x, 0 * x

    def __str__(self) -> str:
        pairs = zip(ARGUMENTS[self.kind], self.arguments, strict=True)
        return f"{self.kind}({', '.join(f'{name}={value:.6g}' for name, value in pairs)})"


@dataclass(frozen=True)
class Independent:
    """Values that vary independently, each by its own law."""

    laws: Named[Distribution]

    @property
    def names(self) -> tuple[str, ...]:
        """The uncertain names."""
        return tuple(self.laws)

    def transform(self, unit_samples: Array) -> Array:
        """Uniform numbers, (samples, names), as values."""
        pairs = zip(self.laws.values(), unit_samples.T, strict=True)
        with np.errstate(all="ignore"):
            return np.column_stack([law.quantile(share) for law, share in pairs])


def read_inputs(problem: Problem, vary: Any, spread: float | None) -> Inputs:
    """What `uncertainty` samples: see its `vary` and `spread`."""
    if spread is not None and not (isinstance(spread, numbers.Real) and 0 < spread < 1):
        raise ModelError(f"spread is {spread!r}. Give a share between 0 and 1: 0.2 for ±20%.")
    if hasattr(vary, "transform") and hasattr(vary, "names"):
        if spread is not None:
            raise ModelError("A fit says how far its values spread. Give a fit or a spread.")
        _check_fixed(problem, settable(problem, vary.names), Origin())
        joint: Inputs = vary
        return joint
    if vary is None:
        vary = list(problem.tables.uncertainty) if spread is None else _plain_parameters(problem)
    vary = [vary] if isinstance(vary, str) else vary
    if not isinstance(vary, Mapping | Sequence):
        raise ModelError("vary cannot be sampled. Give names, distributions by name, or a fit.")
    if not vary:
        raise problem.origin.error(
            (),
            'nothing is uncertain. Add an [uncertainty] table, with lines like beta = "uniform(0.2,'
            ' 0.3)", or ask for ±20% on every parameter: --spread 0.2, or spread=0.2 in Python.',
        )
    given = vary.items() if isinstance(vary, Mapping) else [(name, None) for name in vary]
    with Origin().at("vary"):  # each member of a family varies on its own
        each = [
            pair
            for name, text in given
            for pair in for_each_member(str(name), text, problem.equations.names)
        ]
    pairs = zip(
        settable(problem, [name for name, _ in each]), (text for _, text in each), strict=True
    )
    return Independent(
        Named((name, _distribution(problem, name, text, spread)) for name, text in pairs)
    )


def nominal_values(problem: Problem) -> dict[str, float]:
    """The model's own value of each parameter, each initial state, and `end`."""
    given = problem.stated.numbers
    initial = dict(zip(problem.states, given.initial.tolist(), strict=True))
    return {"end": given.end, **initial, **given.parameters}


def _plain_parameters(problem: Problem) -> list[str]:
    """Those given as formulas follow the others, and a share of 0 is no range."""
    return [n for n, e in problem.parameters.items() if isinstance(e.value, float) and e.value]


def _check_fixed(problem: Problem, names: Sequence[str], origin: Origin) -> None:
    for name in names:
        if problem[name].range is not None:
            raise origin.error(
                ("uncertainty", name),
                "this has a range, so the optimiser chooses it and it cannot be sampled. Give it "
                "a value, or make a parameter in its range uncertain.",
            )


def _distribution(problem: Problem, name: str, text: Any, spread: float | None) -> Distribution:
    from_file = text is None and spread is None and name in problem.tables.uncertainty
    origin = problem.origin if from_file else Origin()
    _check_fixed(problem, [name], origin)
    with origin.at("uncertainty", name):
        if text is not None or from_file:
            return read_distribution(
                problem.tables.uncertainty[name] if from_file else str(text), problem
            )
        value = nominal_values(problem).get(name)
        if spread is None or not value:
            cause = "it has no distribution" if spread is None else "it has no value to spread"
            raise FormulaError(f'{cause}. Give a distribution, such as "uniform(0, 0.1)".')
        return Distribution("uniform", (value - spread * abs(value), value + spread * abs(value)))


def read_distribution(text: str, problem: Problem) -> Distribution:
    """Read `kind(argument, ...)`. Arguments are formulas in parameters, and may be named."""
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text.strip(), re.DOTALL)
    if call is None:
        raise FormulaError(
            f'{text[:60]!r} is not a distribution. Write one in quotes: "uniform(0.2, 0.3)".'
        )
    kind = normal_name(call[1]).lower()
    if kind not in ARGUMENTS:
        raise FormulaError(f"there is no distribution '{kind[:40]}'. {suggest(kind, ARGUMENTS)}")
    wanted, parts, given = ARGUMENTS[kind], split_at_commas(call[2]), {}
    for position, part in zip(wanted, parts, strict=False):
        named = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", part, re.DOTALL)
        given[named[1] if named else position] = named[2] if named else part
    if len(parts) != len(wanted) or set(given) != set(wanted):
        raise FormulaError(
            f"these are not the arguments of {kind}. Write {kind}({', '.join(wanted)}), with a "
            "point for decimals."
        )
    law = Distribution(kind, tuple(_argument(given[name], problem) for name in wanted))
    _check(law)
    return law


def split_at_commas(text: str) -> list[str]:
    """The parts between the commas that stand outside all brackets."""
    depth, cuts = 0, [-1]
    for mark in re.finditer(r"[][(){},]", text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == "," and depth == 0:
            cuts.append(mark.start())
    return [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _argument(text: str, problem: Problem) -> float:
    formula = as_formula(read_quantity(text, problem.equations.names))
    values = nominal_values(problem)
    for name in formula.names:
        if name in problem.equations.free:
            raise FormulaError(f"'{name}' is the optimiser's to choose. Use a number.")
    if not set(formula.names) <= set(values):
        problem.equations.constant(formula)  # explains an unknown name
    value = formula.number(values)
    if not math.isfinite(value):
        raise FormulaError(f"{text.strip()[:40]} is not finite. Give a finite number.")
    return value


def _check(law: Distribution) -> None:
    given = dict(zip(ARGUMENTS[law.kind], law.arguments, strict=True))
    for name, value in given.items():
        if name in _POSITIVE and value <= 0:
            raise FormulaError(f"in {law}, {name} is not above 0. Give a positive number.")
    if "low" in given:
        low, high = given["low"], given["high"]
        if not (low < high and low <= given.get("mode", low) <= high):
            order = " < ".join(given)
            raise FormulaError(f"{law} is empty or out of order. Give {order}.")
    with np.errstate(all="ignore"):
        low, high = law.quantile(np.array([1e-9, 1 - 1e-9]))
        if not 0 < high - low < math.inf:
            hint = "lognormal takes the mean and sd of the logarithm. " * (law.kind == "lognormal")
            raise FormulaError(f"{law} is beyond what numbers can hold. {hint}Check its arguments.")
