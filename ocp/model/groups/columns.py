"""Which columns of a table hold the labels of which index."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from ocp.datafiles.labels import as_code, direction, names_labels, names_notes
from ocp.datafiles.numerals import is_word
from ocp.datafiles.tables import folded, stem
from ocp.model.groups.matching import Matcher, Side

# How well a column would serve as labels, from worst to best.
_NONE, _PERHAPS, _NUMBERING, _OTHER_CODES, _OTHER_WORDS, _MATCHING = range(6)
_CODE = 4  # digits: so long a number does not equal a label by chance


def label_columns(columns: Sequence[Side], matcher: Matcher, source: str) -> list[Side | None]:
    """The column of each index: the one that has its name, or else the one that holds its labels.

    Labels that are wrong are found too, so that they are refused rather than ignored.
    """
    found: dict[str, Side] = {}
    for spelling in (str, folded, stem):
        for index in matcher.axes:
            named = [c for c in columns if spelling(c.header) == spelling(index)]
            if index not in found and len(named) == 1 and named[0] not in found.values():
                found[index] = named[0]
    left = [column for column in columns if column not in found.values()]
    chosen: dict[str, int] = {}
    ranks = {
        (index, i): _rank(column, index, matcher, is_first=column is columns[0])
        for index in matcher.axes
        if index not in found
        for i, column in enumerate(left)
    }
    for index, i in sorted(ranks, key=ranks.__getitem__, reverse=True):
        if ranks[index, i][0] > _NONE and index not in chosen and i not in chosen.values():
            chosen[index] = i
    for a, b in combinations([index for index in matcher.axes if index in chosen], 2):
        first, second = sorted((chosen[a], chosen[b]))
        if all(ranks[a, i][:2] == ranks[b, i][:2] for i in (first, second)):
            turned = is_turned(left[first].header, left[second].header, matcher, source)
            chosen[a], chosen[b] = (second, first) if turned else (first, second)
    for index, i in chosen.items():
        if side := _settled(left[i], ranks[index, i][0], index, matcher, source):
            found[index] = side
    return [found.get(index) for index in matcher.axes]


def is_turned(first: str, second: str, matcher: Matcher, source: str) -> bool:
    """Whether these headers say that the second side of a table belongs to the first index."""
    if direction(first) <= direction(second):
        return False
    # Who meets whom is plain from "participant", but rates go "from" a group in either sense.
    if "contact" not in first.casefold():
        matcher.notes.append(
            f"In {source}, '{second}' was taken for the first of the two indices, and '{first}' "
            "for the second. To choose yourself, give each of them the name of its index."
        )
    return True


def _is_declared(column: Side, index: str, matcher: Matcher) -> bool:
    """Whether the header, or a leading zero, says that the column holds labels."""
    header = column.header
    if header and folded(header) == folded(matcher.listing(index).column):
        return True
    has_zeros = any(cell.isdecimal() and cell != as_code(cell) for cell in column.labels)
    return has_zeros or names_labels(header) or (len(matcher.axes) > 1 and direction(header) != 0)


def _rank(column: Side, index: str, matcher: Matcher, is_first: bool) -> tuple[float, ...]:
    """The kind of the column, the share of the groups that it has, and what breaks a tie."""
    group, declared = matcher.axes[index], _is_declared(column, index, matcher)
    labels = matcher.without_totals(index, list(dict.fromkeys(column.labels)))
    share = matcher.share(index, labels)
    fits = len(labels) == len(group) or (len(labels) < len(group) and matcher.fill is not None)
    if any(map(is_word, labels)):
        remarks = names_notes(column.header) and not direction(column.header)
        others = len(labels) > 1 and (not group.counted or fits) and not remarks
        kind = _MATCHING if share else _OTHER_WORDS if others else _NONE
    elif not all(as_code(label).isdecimal() for label in labels):
        kind = _MATCHING if share > 0.5 and not group.counted else _NONE
    elif matcher.only_counts(index, Side(labels, column.header, declared)):
        kind = _NUMBERING if fits and (declared or is_first or share == 1) else _NONE
        if kind and group.counted and len(set(column.labels)) < len(column.labels):
            kind, share = _MATCHING, 1  # numbers that repeat do not just count the rows
    elif group.counted and set(map(as_code, labels)) <= set(group.labels):
        kind = _MATCHING if declared and fits else _NUMBERING if share == 1 else _NONE
    elif share > 0.5 or (share and (declared or min(map(len, labels)) >= _CODE)):
        inside_bands = not (declared or is_first or any(map(matcher.knows, labels)))
        kind = _NONE if inside_bands else _MATCHING
    elif fits and len(labels) > 1:
        kind = _OTHER_CODES if declared else _PERHAPS if is_first or not column.header else _NONE
    else:
        kind = _NONE
    return kind, share * (kind == _MATCHING), declared, bool(column.header)


def _settled(column: Side, kind: float, index: str, matcher: Matcher, source: str) -> Side | None:
    """The column as labels, with a note where it is a guess that they are, or that they are not."""
    group, declared = matcher.axes[index], _is_declared(column, index, matcher)
    named = f"the column '{column.header[:40]}'" if column.header else "the column with no header"
    remedy = f"If it holds the groups' labels, name it '{index}'"
    if kind == _PERHAPS and not group.counted:
        if all(label.isdecimal() for label in group.labels):
            matcher.notes.append(
                f"In {source}, {named} does not match the labels of '{index}', so the rows were "
                f"taken in the order in which they stand. {remedy}, and correct them."
            )
        return None
    side = column._replace(certain=declared or kind > _NUMBERING)
    shuffled = kind == _NUMBERING and not matcher.only_counts(index, side)
    if shuffled and len(matcher.axes) == 1:
        matcher.notes.append(
            f"In {source}, {named} was taken for the numbers of the groups of '{index}', which "
            f"changes the order of the rows. {remedy}; if not, add such a column."
        )
    return side
