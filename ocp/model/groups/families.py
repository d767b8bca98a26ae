"""Groups, the indices that run over them, and the families of names that they index."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from ocp.datafiles.labels import as_code
from ocp.errors import suggest
from ocp.formulas.formula import FormulaError
from ocp.formulas.parser import plain_signs
from ocp.named import normal_name

Bound = Mapping[str, int]  # the position, from 0, at which each index stands

_INDEXED = re.compile(r"(\w[^\[\]\s]*) ?\[([^\[\]]*)\]")
_NEIGHBOUR = re.compile(r"(\S+?) ?([-+]) ?([0-9]{1,6})")
_INTERVAL = re.compile(r"[\[(] ?([^,]+?) ?, ?([^,]+?) ?[\])]")


def as_label(text: str) -> str:
    """A label that can stand between brackets: R's "[0,5)" becomes 0-5."""
    text = normal_name(plain_signs(text))
    if interval := _INTERVAL.fullmatch(text):
        text = f"{interval[1]}-{interval[2]}"
    return " ".join(re.sub(r"[\[\],#]", " ", text).split())


@lru_cache(maxsize=4096)
def spelling(label: str) -> str:
    """One spelling for labels that differ in letter case or in spaces."""
    return "".join(as_label(label).casefold().split()).strip("\"'")


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """The family and the subscripts of `C[a,b]`. Any other name has no subscripts."""
    match = _INDEXED.fullmatch(name) if name.endswith("]") else None
    if match is None:
        return name, ()
    return match[1], tuple(part.strip() for part in match[2].split(","))


def member_name(family: str, labels: Iterable[str]) -> str:
    """The name of one member, as results show it."""
    return f"{family}[{','.join(labels)}]"


@dataclass(frozen=True)
class Group:
    """The labels over which an index runs. Those of a `counted` group are 1, 2, 3 and so on."""

    labels: tuple[str, ...]
    counted: bool = False

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {spelling(label): i for i, label in enumerate(self.labels)}

    @cached_property
    def _codes(self) -> dict[str, int]:
        """Without those, such as 01 and 1, that only their zeros tell apart."""
        codes = [as_code(spelling(label)) for label in self.labels]
        counts = Counter(codes)
        return {code: i for i, code in enumerate(codes) if counts[code] == 1}

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, label: str) -> int | None:
        """The position of a label, however it is spelt, and with or without leading zeros."""
        found = self._positions.get(spelt := spelling(label))
        return self._codes.get(as_code(spelt)) if found is None and spelt[:1].isdigit() else found

    def pick(self, subscript: str) -> int | None:
        """The position of a label, or of a number from 1 where no label could be taken for one."""
        found = self.find(subscript)
        if found is None and re.fullmatch(r"[1-9][0-9]{0,8}", subscript):
            numbered = any(label.isdecimal() for label in self.labels)
            return int(subscript) - 1 if int(subscript) <= len(self) and not numbered else None
        return found

    def includes(self, other: Group) -> bool:
        """Whether an index over `other` may stand where one over this group does."""
        if self.labels == other.labels:
            return True
        return not other.counted and all(self.find(label) is not None for label in other.labels)


@dataclass(frozen=True)
class Families:
    """`groups` has each index's group, and `indices` the indices of each family, as in C: a, b.

    `tables` has the table that introduces each family.
    """

    groups: Mapping[str, Group] = field(default_factory=dict)
    indices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)

    def __contains__(self, name: object) -> bool:
        return name in self.indices

    def shape(self, family: str) -> tuple[int, ...]:
        """The number of groups along each index."""
        return tuple(len(self.groups[index]) for index in self.indices[family])

    def written(self, family: str) -> str:
        """The family with its indices, `C[a,b]`."""
        return member_name(family, self.indices[family])

    def members(self, family: str) -> list[str]:
        """The names of all members. The last index runs fastest."""
        labels = (self.groups[index].labels for index in self.indices[family])
        return [member_name(family, each) for each in itertools.product(*labels)]

    def family_of(self, name: str) -> str | None:
        """The family of which `name` is a member, if any."""
        family, subscripts = split_name(name)
        return family if subscripts and family in self.indices else None

    def index_in(self, subscript: str) -> tuple[str, int] | None:
        """The index and the offset in `a` or `a-1`. A label has none."""
        if subscript in self.groups:
            return subscript, 0
        match = _NEIGHBOUR.fullmatch(subscript)
        return (match[1], int(match[2] + match[3])) if match and match[1] in self.groups else None

    def free_in(self, *names: str) -> tuple[str, ...]:
        """The indices in the subscripts of these names, each once."""
        found = (self.index_in(part) for name in names for part in split_name(name)[1])
        return tuple(dict.fromkeys(index[0] for index in found if index))

    def each(self, indices: Sequence[str]) -> Iterator[Bound]:
        """Every way to place these indices. The last runs fastest."""
        for positions in itertools.product(*(range(len(self.groups[i])) for i in indices)):
            yield dict(zip(indices, positions, strict=True))

    def member(self, name: str, bound: Bound, partly: bool = False) -> str | None:
        """The member that `S[a-1]` stands for, or None if that lies outside the range.

        An index that is not `bound` is an error, or if `partly`, stays as it is.
        """
        family, subscripts = split_name(name)
        if family not in self.indices:  # as in the name of a constraint
            return member_name(family, (self._own_label(part, bound) for part in subscripts))
        if len(subscripts) != len(self.indices[family]):
            written = self.written(family)
            raise FormulaError(
                f"'{name[:60]}' does not have the indices of {written}. Write {written}, a label "
                f"for each index, or a total such as sum({', '.join(self.indices[family])}, "
                f"{written})."
            )
        labels = []
        for subscript, axis in zip(subscripts, self.indices[family], strict=True):
            index = self.index_in(subscript)
            if partly and index and index[0] not in bound:
                labels.append(subscript)
                continue
            position, group = self._position(name, subscript, axis, bound), self.groups[axis]
            if not 0 <= position < len(group):
                return None
            labels.append(group.labels[position])
        return member_name(family, labels)

    def _own_label(self, subscript: str, bound: Bound) -> str:
        return self.groups[subscript].labels[bound[subscript]] if subscript in bound else subscript

    def _position(self, name: str, subscript: str, axis: str, bound: Bound) -> int:
        group, found = self.groups[axis], self.index_in(subscript)
        if found is None:
            position = group.pick(subscript)
            if position is None:
                remedy = suggest(subscript, [*group.labels, *self.groups])
                raise FormulaError(
                    f"'{subscript[:40]}' in {name[:60]} is neither an index nor one of the "
                    f"{len(group)} groups of '{axis}'. {remedy}"
                )
            return position
        index, offset = found
        if index not in bound:
            raise free_index(index, name)
        own = self.groups[index]
        if own is group:
            return bound[index] + offset
        position = group.find(own.labels[bound[index]])
        if position is None or not group.includes(own):
            raise FormulaError(
                f"in {name[:60]}, '{index}' runs over other groups than '{axis}', which belongs "
                f"there. Write the indices as in {self.written(split_name(name)[0])}."
            )
        return position + offset


def free_index(index: str, name: str) -> FormulaError:
    """The error for an index that nothing gives a value."""
    within = f" in {name[:60]}" * (name != index)
    return FormulaError(
        f"the index '{index}'{within} is free: neither the entry's name nor a sum has it. "
        f"Write sum({index}, ...), or put [{index}] on the entry's name."
    )


class Names(dict[str, str]):
    """Every scalar name of a model, with the table that introduces it."""

    def __init__(self, tables: Mapping[str, str], families: Families) -> None:
        super().__init__(tables)
        self.families = families

    def suggest(self, name: str, known: Iterable[str]) -> str:
        """The remedy for a name that had to be one of the scalars `known`."""
        if (stem := split_name(name)[0]) in self.families and (
            name == stem or self.families.free_in(name)
        ):
            return (
                f"'{stem}' has groups. Name one member, such as {self.families.members(stem)[0]}, "
                "or a parameter that multiplies them all."
            )
        return suggest(name, known)

    def selected(self, name: str) -> list[str]:
        """The scalar names that `I`, `I[a]`, `I[south,a]` or `I[2]` stands for."""
        name, families = normal_name(name), self.families
        if name in self or split_name(name)[0] not in families:
            return [name]
        if name in families:
            return families.members(name)
        found = (families.member(name, bound) for bound in families.each(families.free_in(name)))
        return [member for member in found if member]
