"""The read-only mapping by which problems and results are indexed."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from ocp.errors import UnknownName, suggest

V = TypeVar("V", covariant=True)

INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\ufeff"  # they come with pasted text
_WITHOUT_INVISIBLE = str.maketrans("", "", INVISIBLE)
# Normalising a run of accents takes quadratic time, so it is done in short stretches.
_STRETCH = re.compile(r"[ -~]?[^\x00-\x7f]{1,100}")


def normal_name(name: str) -> str:
    """One spelling for names that look alike: the micro sign and mu, `β₁` and `β1`."""
    if not name.isascii():
        visible = name.translate(_WITHOUT_INVISIBLE)
        name = _STRETCH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), visible)
    return name.strip()


def unused(name: str, taken: Container[str], mark: str = "_") -> str:
    """The name, with as many marks after it as it takes to be no other's."""
    while name in taken:
        name += mark
    return name


class Named(Mapping[str, V]):
    """An immutable mapping that answers a misspelt name with the near one."""

    def __init__(self, items: Mapping[str, V] | Iterable[tuple[str, V]] = ()) -> None:
        self._items: dict[str, V] = dict(items)

    def __getitem__(self, name: str) -> V:
        if type(name) is str and name in self._items:
            return self._items[name]
        if name not in self:
            remedy = suggest(str(name), self._items)
            raise UnknownName(f"There is no '{str(name)[:60]}' here. {remedy}")
        return self._items[name if name in self._items else normal_name(name)]

    def __contains__(self, name: object) -> bool:
        if isinstance(name, str):
            return name in self._items or normal_name(name) in self._items
        return isinstance(name, Hashable) and name in self._items

    def get(self, name: str, default: Any = None) -> Any:
        """The item, or `default`, with no search for a near name."""
        if name not in self:
            return default
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class ByName(ABC):
    """Gives `in`, iteration and `dict(...)` to a class whose `[name]` raises `UnknownName`."""

    @abstractmethod
    def __getitem__(self, name: str) -> Any: ...

    @abstractmethod
    def keys(self) -> Iterable[str]:
        """The names that it can be indexed by."""

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: Any) -> bool:
        try:
            self[name]
        except UnknownName:
            return False
        return True
