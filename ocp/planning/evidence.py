"""A fit as a decision needs it, whether it is at hand or comes from its fit.json."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.ensembles.joint import Joint, load_joint
from ocp.errors import ModelError, suggest
from ocp.files import PathLike, read_text
from ocp.fitting.result import Fit
from ocp.fitting.simulated import simulated
from ocp.formulas.formula import Formula, FormulaError
from ocp.model.entry import as_formula, read_quantity
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.model.tables import check_names
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.solution.today import as_lived

_MAX_FILE_SIZE = 100_000_000
_TOL = 1e-7  # of the simulation that checks the fit against the model
_SAME_FIT = 1e-3  # of a column's largest prediction: no figure would show a smaller difference


@dataclass(frozen=True, eq=False)
class Rows:
    """Observed values. A total covers `begins` to `t`; otherwise the two are the same."""

    begins: Array
    t: Array
    observed: Array

    @property
    def middles(self) -> Array:
        """Where the rows are drawn."""
        return (self.begins + self.t) / 2


@dataclass(frozen=True, eq=False)
class Column:
    """An observed column. `band` is (low, prediction, high) at the fitted and the held-out rows.

    A fit of an earlier release has no band, and its `low` and `high` are NaN.
    """

    formula: Formula
    loss: str
    fitted: Rows
    held_out: Rows
    covered: int
    band: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """`problem` is the model at the estimates, and `record` the content of fit.json."""

    problem: Problem
    joint: Joint
    columns: Named[Column]
    priors: Mapping[str, str]
    notes: tuple[str, ...]
    record: Mapping[str, Any]

    @property
    def last_fitted(self) -> float:
        """The time of the last row that was fitted."""
        return max(float(column.fitted.t[-1]) for column in self.columns.values())

    def stale_columns(self) -> list[str]:
        """Those that the model no longer predicts as it did in the fit, as after an edit."""
        lived, stale = as_lived(self.problem.stated), []
        for name, column in self.columns.items():
            rows, then = column.fitted, column.band[1, : len(column.fitted.t)]
            now = simulated(lived, {}, [column.formula], rows.begins, rows.t, _TOL)[:, 0]
            if not np.abs(now - then).max() <= _SAME_FIT * np.abs(then).max():
                stale.append(name)
        return stale


def read_evidence(problem: Problem, fit: Fit | PathLike) -> Evidence:
    """From a fit, its fit.json, or the folder of that. Its estimates replace the model's values."""
    if isinstance(fit, Fit):
        record, source = fit.to_dict(), "The fit"
        matrix = np.array([list(row.values()) for row in fit.correlation.values()])
        joint = Joint(fit.estimates, matrix, fit.draws)
    elif isinstance(fit, str | os.PathLike):
        source = os.path.join(fit, "fit.json") if os.path.isdir(fit) else os.fspath(fit)
        joint, record = load_joint(source), json.loads(read_text(source, _MAX_FILE_SIZE))
    else:
        raise ModelError("`fit` is neither a fit nor a path. Give the result of ocp.fit.")
    stated = problem.stated
    for name, estimate in joint.estimates.items():
        if name not in stated:
            raise ModelError(
                f"{source} estimates '{name[:40]}', which the model does not have. Give the model "
                f"that was fitted. {suggest(name, stated)}"
            )
        place = (stated.equations.names.get(name, "time"), name)
        if place in stated.origin.changed and stated[name].value != estimate.value:
            Origin().warn(place, f"the fit's estimate replaces the value {stated[name]}.")
    try:
        columns = Named((name, _column(item, stated)) for name, item in record["series"].items())
        priors = {str(name): str(law) for name, law in record.get("priors", {}).items()}
        notes = tuple(map(str, record["notes"]))
        if not columns:
            raise ValueError("no column")
    except FormulaError as error:
        raise ModelError(f"{source} observes what the model does not have: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError):
        raise ModelError(f"{source}: its data are missing or damaged. Fit again.") from None
    fitted = problem.with_values({name: e.value for name, e in joint.estimates.items()})
    return Evidence(fitted, joint, columns, priors, notes, record)


def _rows(item: Mapping[str, Any]) -> Rows:
    begins = item["t"] if item["begins"] is None else item["begins"]
    table = np.array([begins, item["t"], item["observed"]], dtype=float)
    if table.ndim != 2 or not np.isfinite(table).all():
        raise ValueError("a row is not finite")
    return Rows(*table)


def _column(item: Mapping[str, Any], problem: Problem) -> Column:
    names = problem.equations.names
    formula = as_formula(read_quantity(problem.tables.time.numbered(item["formula"]), names))
    check_names(formula, problem.equations.scope, names)
    held = item.get("held_out", {"begins": None, "t": [], "observed": [], "covered": 0})
    fitted, later, unknown = _rows(item), _rows(held), [np.nan] * len(item["t"])
    band = item.get("band", {"low": unknown, "predicted": item["predicted"], "high": unknown})
    curves = np.array([band["low"], band["predicted"], band["high"]], dtype=float)
    if curves.shape != (3, len(fitted.t) + len(later.t)) or not len(fitted.t):
        raise ValueError("the band does not fit the rows")
    return Column(formula, str(item["loss"]), fitted, later, int(held["covered"]), curves)
