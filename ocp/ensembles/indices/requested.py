"""Outputs that the user names: totals, such as a peak, and formulas that vary in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.ensembles.indices.estimators import prcc
from ocp.errors import ModelError
from ocp.formulas.formula import AGGREGATES, CASADI
from ocp.model.entry import as_formula, read_quantity
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.named import Named
from ocp.numerics.batch import Array, column, frozen, used
from ocp.solution.solution import Solution
from ocp.solution.today import from_today

_MOST_OUTPUTS = 24
_SINGLE = 1e-6  # curves are kept in single precision


@dataclass(frozen=True)
class Requested:
    """The formulas that are one number, and those that vary in time."""

    totals: tuple[str, ...] = ()
    courses: tuple[str, ...] = ()

    def along(self, solution: Solution, t: Array) -> dict[str, Array]:
        """The value of each total, and of each course at the times t."""
        found = {name: np.array(solution.evaluate(name)) for name in self.totals}
        return found | {name: solution.evaluate(name, t) for name in self.courses}


@dataclass(frozen=True, eq=False)
class Course:
    """A PRCC and its p-value at each time. Both are NaN where the output does not vary."""

    value: Array
    p: Array


def requested(problem: Problem, of: Any, reserved: Sequence[str]) -> Requested:
    """Read `of`, which is one formula or several. The `reserved` outputs are there anyway."""
    given = [of] if isinstance(of, str) else [] if of is None else of
    if not (isinstance(given, list | tuple) and all(isinstance(text, str) for text in given)):
        raise ModelError('`of` takes formulas as text, as in ["peak(I)", "I"].')
    if len(given) > _MOST_OUTPUTS:
        raise ModelError(f"There are {len(given)} outputs. Ask for at most {_MOST_OUTPUTS}.")
    e, kinds = problem.equations, (list[str](), list[str]())
    totals = dict.fromkeys(AGGREGATES, lambda *_: ca.SX.sym("total"))
    for text in dict.fromkeys(text.strip() for text in given):
        if text not in reserved:
            with Origin().at("of", text[:60]):
                value = e.expression(as_formula(read_quantity(text, e.names)), {**CASADI, **totals})
            kinds[int(used(value, column([e.t, e.x, e.u])).any())].append(text)
    return Requested(*map(tuple, kinds))


def without_goals(problem: Problem) -> Problem:
    """The model alone, which is simulated and not solved."""
    stated = problem.stated
    tables = replace(stated.tables, objective=Named(), constraints=Named(), strategies=Named())
    return from_today(from_tables(tables, stated.origin))


def prcc_over_time(names: Sequence[str], x: Array, curves: Array, noise: float) -> Named[Course]:
    """For the sample x, (samples, inputs), and an output's `curves`, (samples, times)."""
    found = np.full((curves.shape[1], len(names), 2), np.nan)
    for k, y in enumerate(curves.T):
        if np.isfinite(y).all() and np.ptp(y) > max(noise, _SINGLE) * np.abs(y).max():
            found[k] = [(one.value, one.p) for one in prcc(x, y)]
    return Named((name, Course(*frozen(found[:, i].T))) for i, name in enumerate(names))
