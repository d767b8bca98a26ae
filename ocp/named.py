"""The read-only mapping by which problems and results are indexed."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from ocp.errors import UnknownName, suggest

V = TypeVar("V", covariant=True)


def normal_name(name: str) -> str:
    """One spelling for names that look alike: the micro sign and mu, `β₁` and `β1`."""
    return unicodedata.normalize("NFKC", name).strip()


class Named(Mapping[str, V]):
    """An immutable mapping that answers a misspelt name with the near one."""

    def __init__(self, items: Mapping[str, V] | Iterable[tuple[str, V]] = ()) -> None:
        self._items: dict[str, V] = dict(items)

    def __getitem__(self, name: str) -> V:
        for spelling in (name, normal_name(str(name))):
            if spelling in self._items:
                return self._items[spelling]
        raise UnknownName(f"There is no '{name}' here. {suggest(str(name), self._items)}")

    def __contains__(self, name: object) -> bool:
        return name in self._items

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)
