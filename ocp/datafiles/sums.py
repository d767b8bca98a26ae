"""Rows that share a time, such as a country's provinces: refused, or added up."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ocp.datafiles.labels import is_total
from ocp.datafiles.tables import DataTable, folded
from ocp.datafiles.times import Times
from ocp.numerics.batch import Array

_WHOLES = {"national", "world", "bundesweit", "00+"}  # beside their parts, these are totals too
_SHOWN = 4  # labels in a note


def check_repeats(times: Times, values: Array, totals: bool) -> None:
    """Rows of one time are repeated measurements, unless they are of different places or groups."""
    rows = np.flatnonzero(np.isfinite(values) & np.isfinite(times.t))
    distinct, counts = np.unique(times.t[rows], return_counts=True)
    if counts.max(initial=0) > 1:
        same = rows[times.t[rows] == distinct[counts.argmax()]].tolist()
        choice = times.table.take(same).example_choice(times.headers)
        if choice or totals:
            remedy = f"Choose one series, as in {choice}," if choice else "Keep one,"
            fault = f"{len(same)} rows have the time {times.labels[same[0]]}. {remedy}"
            raise times.table.error(same[1], times.headers[-1], f"{fault} or add them with --sum.")


def add_up(times: Times, column: str, values: Array) -> tuple[Array, Array, Array, list[str]]:
    """For each time: one of its rows, the sum of its values, and whether the sum lacks a part.

    The last item holds notes on what was added.
    """
    table = times.table
    labels = table.labels([*times.headers, column])
    for header in labels:
        _check_no_total(table, header)
    silent, notes = _silent_rows(table, labels, column, values)
    rows = np.flatnonzero(np.isfinite(times.t) & ~silent)
    _, first, group, counts = np.unique(
        times.t[rows], return_index=True, return_inverse=True, return_counts=True
    )
    parts = np.nan_to_num(values[rows])
    sums = np.bincount(group, parts)
    partial = np.bincount(group, np.isnan(values[rows])) > 0
    usual = np.bincount(counts).argmax()
    # A table with a row for each place and time lacks a report where it lacks a row. One that lists
    # cases has no usual number of rows, and leaves out the zeros.
    regular = np.mean(counts == usual) > 0.5
    if regular:
        partial |= counts < usual
    number = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else str(usual)
    note = f"'{column}' is the sum of {number} row{'s' * (number != '1')} for each time"
    note += "".join(f", over {header} ({_some(table.text(header))})" for header in labels[:3])
    notes.append(note + ("." if regular else ". An absent row counts as 0."))
    if partial.any() and sums[partial].any():
        example = times.labels[rows[first[(partial & (sums != 0)).argmax()]]]
        notes.append(
            f"At {partial.sum()} of its times, such as {example}, a part of '{column}' is missing, "
            "so the sum is not known there."
        )
    largest = np.zeros(len(sums))
    np.maximum.at(largest, group, parts)
    if usual > 2 and sums.any() and np.allclose(2 * largest[~partial], sums[~partial], rtol=1e-9):
        notes.append(
            f"One row of '{column}' always equals the sum of the others. If it is their total, "
            "every case was counted twice: choose it with --where."
        )
    return rows[first], sums, partial, notes


def _some(cells: tuple[str, ...]) -> str:
    distinct = [cell[:30] or "blank" for cell in dict.fromkeys(cells)]
    more = f" and {len(distinct) - _SHOWN} more" * (len(distinct) > _SHOWN)
    return ", ".join(distinct[:_SHOWN]) + more


def _check_no_total(table: DataTable, header: str) -> None:
    cells = table.text(header)
    for cell in dict.fromkeys(cells):
        if is_total(cell) or folded(cell) in _WHOLES:
            raise table.error(
                cells.index(cell),
                header,
                f"'{cell}' seems to hold the other rows' total, so --sum would count cases twice. "
                f'Choose it with --where "{header}={cell}", or repeat --where for the rows to add.',
            )


def _silent_rows(
    table: DataTable, labels: list[str], column: str, values: Array
) -> tuple[Array, list[str]]:
    """The rows of places that never report, which would leave every sum unknown."""
    places = defaultdict(list)
    for row, place in enumerate(zip(*map(table.text, labels), strict=True)):
        places[place].append(row)
    silent, names = np.zeros(len(values), dtype=bool), []
    for place, rows in places.items():
        if len(rows) > 1 and np.isnan(values[rows]).all():
            silent[rows] = True
            names.append(" ".join(place))
    note = f"The sum leaves out {_some(tuple(names))}, for which '{column}' has no value at all."
    return silent, [note] * bool(names)
