"""A contact matrix that lies the other way round, as its group sizes show.

If C[a,b] is the number of contacts that a person in group a has with group b, each contact is
counted from both sides: N[a] C[a,b] = N[b] C[b,a]. Published matrices come either way round.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from ocp.model.origin import Origin
from ocp.model.tables import Tables
from ocp.numerics.batch import Array

# The asymmetry of a survey's raw counts, or of a matrix for another year's population, is below
# this. Among a few groups only a close fit is no accident.
_SURVEYED, _ROUNDED, _FEW = 0.2, 0.01, 4
_CLEARLY = 2  # times better, for one reading to be preferred


def doubt_reciprocity(tables: Tables, families: Iterable[str], origin: Origin) -> None:
    """Warn of each of these families that is a matrix, and reciprocal only when transposed."""
    known = tables.families
    for family in families:
        groups = [known.groups[index] for index in known.indices[family]]
        if len(groups) != 2 or groups[0] != groups[1] or known.tables[family] != "parameters":
            continue
        matrix = _values(tables, family)
        if matrix is None or matrix.min() < 0 or not _is_summed_along_rows(tables, family):
            continue
        sizes = {
            other: values
            for other, indices in known.indices.items()
            if [known.groups[index] for index in indices] == groups[:1]
            and (values := _values(tables, other)) is not None
            and values.min() > 0
        }
        turned = {name: _asymmetry(matrix.T, values) for name, values in sizes.items()}
        best = min(turned, key=turned.__getitem__, default=None)
        if best is None or turned[best] > (_ROUNDED if len(matrix) < _FEW else _SURVEYED):
            continue
        straight = min(_asymmetry(matrix, n) for n in (*sizes.values(), np.ones(len(matrix))))
        if straight > _CLEARLY * max(turned[best], _ROUNDED):
            a, b = known.indices[family]
            given, transposed = f"{family}[{a},{b}]", f"{family}[{b},{a}]"
            origin.warn(
                ("parameters", given),
                f"this matrix is reciprocal only when transposed: {best}[{a}]*{transposed} is "
                f"symmetric within {turned[best]:.1%}, and {best}[{a}]*{given} is out by "
                f"{_asymmetry(matrix, sizes[best]):.0%}. If {given} is to be the "
                f"contacts of one person in {a} with the group {b}, transpose it, or write "
                f"{transposed}.",
            )


def _values(tables: Tables, family: str) -> Array | None:
    """Those of a family of parameters or of initial values, if all are numbers."""
    known = tables.families
    if known.tables[family] not in ("parameters", "states"):
        return None
    entries = getattr(tables, known.tables[family])
    values = [entries[member].value for member in known.members(family)]
    if not all(isinstance(value, float) for value in values):
        return None
    return np.reshape(values, known.shape(family))


def _asymmetry(matrix: Array, sizes: Array) -> float:
    """The share of the contacts between different groups that the two sides disagree on."""
    totals = sizes[:, None] * matrix
    np.fill_diagonal(totals, 0)
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum())) if totals.any() else 0.0


def _is_summed_along_rows(tables: Tables, family: str) -> bool:
    """Whether the rates use it only as in sum(b, C[a,b]*...), or else in Python functions."""
    rates = [*tables.definitions.values(), *tables.dynamics.values()]
    use = re.compile(rf"(?<!\w){re.escape(family)} ?\[([^\[\],]+),([^\[\],]+)\]")
    found = False
    for formula in (entry.formula for entry in rates):
        if not any(name.startswith(f"{family}[") for name in formula.names):
            continue
        for row, column in use.findall(formula.text or ""):
            if (
                row.strip() in tables.families.groups
                or column.strip() not in tables.families.groups
            ):
                return False
        found = True
    return found
