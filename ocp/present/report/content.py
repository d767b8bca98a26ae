"""What a report is made of, besides the paragraphs and tables of the results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ocp.model.problem import Problem
from ocp.model.tables import Time
from ocp.results.blocks import Block, Table, reworded
from ocp.results.result import heading


@dataclass(frozen=True)
class Heading:
    """The title of a part of a section."""

    text: str


@dataclass(frozen=True)
class Remark:
    """A paragraph that stands out. `tone` is "good", "bad", or "absent" for a part left out."""

    text: str
    tone: str
    lead: str = ""


@dataclass(frozen=True)
class Points:
    """A list, each point with its opening words."""

    points: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Formulas:
    """Equations in LaTeX: each is a left side with its relation, and the lines of a right side."""

    rows: Sequence[tuple[str, Sequence[str]]]


@dataclass(frozen=True)
class Picture:
    """The figure of `result`, with the options of `plot`. `name` is its file's stem."""

    name: str
    caption: str
    result: Any
    options: Mapping[str, Any] = field(default_factory=dict)


Item = Block | Heading | Remark | Points | Formulas | Picture


@dataclass(frozen=True)
class Section:
    """A section with its items, in order."""

    title: str
    items: Sequence[Item]


def untitled(blocks: Sequence[Block], problem: Problem) -> list[Block]:
    """A result's blocks without the model's title, which the page has already."""
    title = heading(problem)
    return [block for block in blocks if block not in title]


def dated(item: Item, time: Time) -> Item:
    """An item with the date beside each time in its words, if the model has dates."""
    if isinstance(item, Remark):
        return replace(item, text=time.dated(item.text))
    return reworded(item, time.dated) if isinstance(item, str | Table) else item


def is_empty(item: Item) -> bool:
    """Whether an item has nothing to show."""
    if isinstance(item, Points):
        return not item.points
    return not (item.rows if isinstance(item, Table | Formulas) else item)


def as_blocks(items: Sequence[Item]) -> list[Block]:
    """The words among the items, for a terminal."""
    blocks: list[Block] = []
    title = ""
    for item in items:
        if isinstance(item, Remark):
            blocks.append(f"{item.lead} {item.text}")
        elif isinstance(item, Points):
            blocks.append(title + "\n".join(f"- {lead} {text}" for lead, text in item.points))
        title = f"{item.text}\n" if isinstance(item, Heading) else ""
    return blocks
