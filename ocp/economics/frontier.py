"""`icer`: rank the strategies of a user's table by cost-effectiveness."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ocp.datafiles.labels import bracket, is_total, mentions_total
from ocp.datafiles.tables import DataTable, folded, read_table, stem
from ocp.economics.dominance import FAILED, S, Strategy, rank
from ocp.economics.ranking import LARGEST, Ranking, checked_wtp
from ocp.errors import ModelError
from ocp.named import Named

MAX_STRATEGIES = 2000

_HEADERS = {
    "strategy": ("strategy", "strategies", "name", "strategy name", "intervention", "option"),
    "cost": ("cost", "costs", "total cost", "total costs"),
    "effect": (
        *("effect", "effects", "effectiveness", "total effect", "qaly", "qalys", "total qalys"),
        *("qalys gained", "life years", "life years gained"),
    ),
}
# What a header may say, often in brackets, of the direction in which its column counts.
_AVERTED = re.compile(r"\b(averted|prevented|avoided)\b")
_HARM = re.compile(
    r"\b(lost|loss(es)?|forgone|foregone|decrements?|burden|harms?|dalys?|yl[ld]s?|disability"
    r"|deaths?|mortality|morbidity|cases|infections?|infected|incidence|prevalence"
    r"|hospitali[sz]ations?|admissions?|(lower|less|fewer|smaller) is better)\b"
)
_GAIN = re.compile(r"\b(qalys?|lyg?s?|life years?|gain\w*|saved|surviv\w+|cured|reduc\w+)\b")
_NO_COST = re.compile(
    r"^(?!.*\b(net of|incl\w*|excl\w*|less|minus|after)\b).*\b(saved|savings?|averted|avoided)\b"
    r"|(\bper |/ ?)(qaly|daly|life|ly\b|death)"
)
_STEPWISE = re.compile(r"\b(incr\w*|previous|next)\b")


def ranked(rows: Sequence[S], wtp: float | None) -> Named[S]:
    """The rows with their verdicts and net benefits; failed ones come last, as they are."""
    found = rank([row for row in rows if row.status != FAILED])
    if wtp is not None:
        found = [replace(row, net_benefit=wtp * row.effect - row.cost) for row in found]
    return Named((row.name, row) for row in found + [r for r in rows if r.status == FAILED])


def icer(
    table: Any,
    *,
    wtp: float | None = None,
    strategy: str | None = None,
    cost: str | None = None,
    effect: str | None = None,
    burden: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Ranking[Strategy]:
    """Rank the strategies of a table by dominance and incremental cost-effectiveness ratio.

    Args:
        table: A path (CSV, TSV or xlsx), a DataFrame, or rows: dicts, or (name, cost, effect).
        wtp: A willingness to pay for a unit of effect.
        strategy: The column of names, if its header is not a usual one.
        cost: The same, for the costs.
        effect: The same, for the effects, of which more is better.
        burden: In place of `effect`, a column of which less is better. The effect is then what is
            averted against the cheapest strategy.
        decimal: "point" or "comma", where a file leaves it open.
        sheet: The sheet of a workbook.
        encoding: The code page of a file that is not Unicode.

    Returns:
        The strategies, cheapest first.

    Raises:
        ModelError: The table cannot be read, a column or a value is missing, or a name repeats.

    Examples:
        >>> ranking = ocp.icer([("none", 0, 0), ("screen", 100, 4), ("treat", 150, 3)])
        >>> ranking["screen"].icer, ranking["treat"].status
        (25.0, 'dominated')
    """
    wtp = checked_wtp(wtp)
    if effect is not None and burden is not None:
        raise ModelError("Both an effect and a burden column are named. Give one of the two.")
    given = {"strategy": strategy, "cost": cost, "effect": burden if effect is None else effect}
    expect = [n for role, name in given.items() for n in ([str(name)] if name else _HEADERS[role])]
    needed = [str(cost)] if cost else _HEADERS["cost"]
    reading = {"decimal": decimal, "sheet": sheet, "encoding": encoding}
    data = read_table(_with_header(table), expect=expect, needed=needed, **reading)
    if len(data.rows) > MAX_STRATEGIES:
        raise ModelError(
            f"{data.source}: {len(data.rows):,} rows are more than the limit of "
            f"{MAX_STRATEGIES:,} strategies. Give one row for each strategy."
        )
    strategy, cost, outcome = _columns(data, given)
    notes = [*data.notes, *_doubts(data, "cost", cost, given["cost"])]
    notes += _doubts(data, "effect" if burden is None else "burden", outcome, given["effect"])
    names, costs, effects = _names(data, strategy), _values(data, cost), _values(data, outcome)
    _refuse_total(data, strategy, names, costs)
    definitions = {"cost": cost, "effect": outcome}
    if burden is not None:
        _, reference, cheapest = min(zip(costs, effects, names, strict=True))
        effects = [reference - value for value in effects]
        definitions["effect"] = f"{outcome} averted, against {cheapest}"
    # By name, so that the order of the rows decides nothing.
    rows = [Strategy(*row) for row in sorted(zip(names, costs, effects, strict=True))]
    return Ranking(ranked(rows, wtp), wtp, Named(definitions), tuple(notes))


def _with_header(table: Any) -> Any:
    if isinstance(table, Ranking):
        return table.to_pandas()
    rows = list(table) if isinstance(table, Iterator) else table
    if not isinstance(rows, list | tuple) or all(isinstance(row, Mapping) for row in rows):
        return rows
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list | tuple) or len(row) != 3:
            raise ModelError(f"The table, row {number}: write it as (name, cost, effect).")
    return [dict(zip(_HEADERS, row, strict=True)) for row in rows]


def _columns(data: DataTable, given: Mapping[str, str | None]) -> list[str]:
    found = {
        role: data.column(str(name)) if name else data.find(*_HEADERS[role])
        for role, name in given.items()
    }
    averted = [h for h in data.header if _AVERTED.search(folded(h))]
    averted = [header for header in averted if not re.search(r"cost|per\b|/|%", header.lower())]
    averted = [header for header in averted if _AVERTED.search(stem(header))] or averted
    if found["effect"] is None and len(averted) == 1:
        found["effect"] = averted[0]
    if found["strategy"] is None and data.header[0] not in found.values():
        found["strategy"] = data.header[0]
    for role in ("cost", "effect", "strategy"):
        if found[role] is None:
            other = ", or with --burden if less of it is better" * (role == "effect")
            raise ModelError(
                f"{data.source}: no column is called '{role}'; the header has "
                f"{', '.join(repr(header[:40]) for header in data.header[:20])}. "
                f"Rename one, or name it with --{role}{other}."
            )
    if len(set(found.values())) < len(found):
        raise ModelError(
            f"{data.source}: one column is named for two purposes. "
            "Give the strategy, the cost and the effect a column each."
        )
    return [str(header) for header in found.values()]


def _doubts(data: DataTable, role: str, header: str, given: str | None) -> list[str]:
    """Notes on a column's meaning. One whose bracket reverses its role is refused.

    A column that the user named in full is taken for what they said that it is.
    """
    notes = data.remarks(str(given) if given else stem(header))
    if given and folded(str(given)) == folded(header):
        return notes
    said = folded(bracket(header))
    if role == "effect" and said and _is_harm(folded(header)):
        fault = "less of it seems to be better"
        remedy = f'--burden "{header}" if it is, or --effect "{header}" if more is better'
    elif role == "burden" and _AVERTED.search(said) and not _is_harm(folded(header)):
        fault = "more of it seems to be better"
        remedy = f'--effect "{header}" if it is, or --burden "{header}" if less is better'
    elif role == "cost" and _NO_COST.search(said):
        fault = "it seems to hold savings or ratios, not what each strategy costs"
        remedy = f'a column of costs, or --cost "{header}" if this is one'
    else:
        if _STEPWISE.search(said):
            notes.append(
                f"'{header}' was taken as measured against one and the same strategy in every row. "
                "If each row is measured against the one before, give totals."
            )
        elif role == "effect" and said and not (_GAIN.search(said) or _AVERTED.search(said)):
            note = f"More of '{header}' was taken to be better. If less is, give --burden."
            notes += [note] * ("effect" in stem(header))
        return notes
    raise ModelError(f"{data.source}, column '{header}': {fault}. Give {remedy}.")


def _is_harm(header: str) -> bool:
    """Whether a folded header names something of which less is better."""
    if _AVERTED.search(header):
        return bool(re.search(r"\b(not|lost)\b.{0,3}$|\bnot (averted|prevented|avoided)", header))
    return bool(_HARM.search(header)) and not re.search(
        r"\b(gained|saved|reduc\w+|detected|treated|cured|found)\b", header
    )


def _names(data: DataTable, column: str) -> list[str]:
    # The apostrophe is the one that keeps a name from being run as a formula in a spreadsheet.
    names = [re.sub(r"^'(?=[-=+@])", "", str(cell)) for cell in data.text(column)]
    seen = set()
    for row, name in enumerate(names):
        if not name:
            raise data.error(row, column, "the strategy has no name. Give it one.")
        if name in seen:
            fault = f"'{name[:40]}' is there twice. Give each strategy one row, and its own name."
            raise data.error(row, column, fault)
        seen.add(name)
    return names


def _values(data: DataTable, column: str) -> list[float]:
    values: list[float] = data.numbers(column).tolist()
    for row, value in enumerate(values):
        if math.isnan(value):
            fault = "the value is missing. Fill it in (0 if there is none), or remove the row."
            raise data.error(row, column, fault)
        if abs(value) > LARGEST:
            raise data.error(row, column, f"the value is above {LARGEST:g}. Use a larger unit.")
    return values


def _refuse_total(data: DataTable, column: str, names: list[str], costs: list[float]) -> None:
    for row, name in enumerate(names):
        if (
            mentions_total(name)
            and is_total(stem(name))
            and math.isclose(2 * costs[row], sum(costs), rel_tol=1e-3)
        ):
            fault = f"'{name}' is the sum of the other rows, not a strategy. Remove the row."
            raise data.error(row, column, fault)
