"""Where the boxes, arrows and labels of a diagram go. Lengths are in inches."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ocp.numerics.batch import Array

Places = dict[str, tuple[int, int]]

_MOST_COLUMNS = 6
_MOST_SEARCHED = 10
_BENDS = (0.0, 0.22, -0.22, 0.4, -0.4, 0.6, -0.6)
_S = np.linspace(0, 1, 81)[:, None]


def grid(names: Sequence[str], links: Sequence[tuple[str, str]]) -> Places:
    """(column, row) of each box: links run to the right, and separate parts stand apart."""
    parts = [_untangled(_layers(part, links), links) for part in _parts(names, links)]
    width = 1 + max(column for part in parts for column, _ in part.values())
    heights = [1 + max(row for _, row in part.values()) for part in parts]
    stacks = max(1, min(8 // width, round(math.sqrt(sum(heights) / width))))
    places: Places = {}
    stack = top = 0
    for part, height in zip(parts, heights, strict=True):
        if top >= sum(heights) / stacks:
            stack, top = stack + 1, 0
        places |= {name: (stack * width + c, top + r) for name, (c, r) in part.items()}
        top += height
    return places


def _parts(names: Sequence[str], links: Sequence[tuple[str, str]]) -> list[list[str]]:
    part = {name: name for name in names}
    for a, b in links:
        old, new = part[b], part[a]
        part = {name: new if own == old else own for name, own in part.items()}
    return [[n for n in names if part[n] == own] for own in dict.fromkeys(part.values())]


def _layers(names: list[str], links: Sequence[tuple[str, str]]) -> Places:
    before = {name: [a for a, b in links if b == name] for name in names}
    places: Places = {}
    while waiting := [name for name in names if name not in places]:
        # In a cycle nothing is ready, and the order of the model's states decides.
        name = next((n for n in waiting if all(a in places for a in before[n])), waiting[0])
        sources = [places[a] for a in before[name] if a in places]
        column = max((c + 1 for c, _ in sources), default=0)
        wish = float(np.mean([r for c, r in sources if c == column - 1] or [0]))
        free = [r for r in range(len(names)) if (column, r) not in places.values()]
        places[name] = column, min(free, key=lambda r: abs(r - wish))
    rows = 1 + max(r for _, r in places.values())
    if rows > 2:
        return places
    folded = {}
    for name, (c, r) in places.items():  # a long chain turns back at the margin
        band, c = divmod(c, _MOST_COLUMNS)
        folded[name] = (_MOST_COLUMNS - 1 - c if band % 2 else c), band * rows + r
    return folded


def _untangled(places: Places, links: Sequence[tuple[str, str]]) -> Places:
    """A small part, rearranged if its links cross each other or run through boxes."""
    names = list(places)
    pairs = {tuple(sorted(map(names.index, link))) for link in links if link[0] in places}
    if not pairs or len(names) > _MOST_SEARCHED:
        return places
    return dict(zip(names, _anneal(tuple(places.values()), tuple(sorted(pairs))), strict=True))


@lru_cache(maxsize=64)  # the groups of a stratified model are all alike
def _anneal(start: tuple[Any, ...], pairs: tuple[Any, ...]) -> list[tuple[int, int]]:
    first, second = np.array(pairs).T

    def faults(z: Any) -> int:
        a, way = z[first, None], (z[second] - z[first])[:, None]
        seen = (z - a) / way  # each box, in a frame in which the link runs from 0 to 1
        beside = np.abs(seen.imag * way) < 0.4
        through = (beside & (seen.real > 0.01) & (seen.real < 0.99)).sum()
        straddles = seen.imag[:, first] * seen.imag[:, second] < -1e-9
        return int(through + (straddles & straddles.T).sum() // 2)

    def cost(z: Any) -> float:
        way = z[second] - z[first]
        shape = z[0].real + 0.5 * z[0].imag + 0.6 * np.ptp(z.imag) + 0.3 * (way.real <= 0).sum()
        return float(3 * faults(z) + np.abs(way).sum() + shape)

    best = z = np.array([complex(*place) for place in start])
    if faults(z) < 2:
        return list(start)
    least = now = cost(z)
    random = np.random.default_rng(0)
    for heat in np.tile(np.geomspace(2, 0.1, 1200), 3):
        trial, i = z.copy(), random.integers(len(z))
        cell = complex(random.integers(5), random.integers(3))
        trial[z == cell], trial[i] = z[i], cell
        if (new := cost(trial)) < now + heat * random.exponential():
            z, now = trial, new
            best, least = (z, now) if now < least else (best, least)
    return [(int(c.real - best.real.min()), int(c.imag - best.imag.min())) for c in best]


def _arcs(a: Array, b: Array) -> list[Array]:
    across = np.array([a[1] - b[1], b[0] - a[0]])
    across *= min(1.0, 3.5 / float(np.hypot(*across)))
    return [a + _S * (b - a) + 2 * _S * (1 - _S) * bend * across for bend in _BENDS]


class Sheet:
    """Remembers what is drawn, so that each new arrow and label takes the freest place."""

    def __init__(self, centres: Iterable[Array], half: Array) -> None:
        self.half = half  # half the width and the height of a box
        self.boxes = np.array([[centre, half] for centre in centres])  # (boxes, centre | half, 2)
        self.ink = np.empty((0, 2))

    def link(self, a: Array, b: Array) -> Array:
        """The points of an arrow from one box to another."""
        return self._best([self._outside(self._outside(path, a), b) for path in _arcs(a, b)])

    def pointer(self, a: Array, arrow: Array) -> Array:
        """The points of an arrow from a box to the middle of another arrow."""
        return self._best([self._outside(path, a) for path in _arcs(a, arrow[len(arrow) // 2])])

    def stub(self, centre: Array, entering: bool) -> Array:
        """The points of a short arrow into a box from outside, or out of it."""
        angles = (180, 90, 135, 45, 270, 225) if entering else (270, 90, 0, 305, 235, 55, 125, 180)
        paths = []
        for angle in np.radians(angles):
            way = np.array([np.cos(angle), np.sin(angle)])
            edge = (self.half / np.maximum(np.abs(way), 1e-9)).min()
            paths.append(centre + (edge + 0.03 + 0.36 * _S[::4]) * way)
        tips = [path[-1] + 0.7 * (path[-1] - path[0]) for path in paths]  # where its label will be
        path = self._best(paths, [self._clash(tip, np.array([0.25, 0.12])) for tip in tips])
        return path[::-1] if entering else path

    def label(self, path: Array, half: Array, tip: int | None) -> Array | None:
        """The centre of a label beside an arrow, or beyond its free end, if there is room."""
        options = []
        if tip is not None:
            options.append((path[tip], path[tip] - path[len(path) // 2]))
        for share in (0.5, 0.38, 0.62, 0.25, 0.75):
            i = min(int(share * len(path)), len(path) - 2)
            dx, dy = path[i + 1] - path[i]
            normal = np.array([-dy, dx]) * (1 if dx >= 0 else -1)
            options += [(path[i], normal), (path[i], -normal)]
        for point, way in options:
            way = way / np.hypot(*way)
            centre = point + way * (np.abs(way) @ half + 0.055)
            if not self._clash(centre, half + 0.015):
                self.boxes = np.concatenate([self.boxes, [[centre, half]]])
                return np.asarray(centre)
        return None

    def bounds(self) -> tuple[Array, Array]:
        """The lower left and the upper right corner of everything."""
        centres, halves = self.boxes[:, 0], self.boxes[:, 1]
        points = np.concatenate([centres - halves, centres + halves, self.ink])
        return points.min(axis=0), points.max(axis=0)

    def _outside(self, path: Array, centre: Array) -> Array:
        return path[(np.abs(path - centre) > self.half + 0.03).any(axis=1)]

    def _clash(self, centre: Array, half: Array) -> int:
        boxes = (np.abs(self.boxes[:, 0] - centre) < self.boxes[:, 1] + half).all(axis=1).sum()
        return int(20 * boxes + (np.abs(self.ink - centre) < half).all(axis=1).sum())

    def _best(self, paths: list[Array], more: Sequence[int] = ()) -> Array:
        def cost(i: int) -> float:
            path = paths[i]
            inner = path[len(path) // 8 : -len(path) // 8, None]
            hit = (np.abs(inner - self.boxes[:, 0]) < self.boxes[:, 1] + 0.06).all(axis=2).sum()
            low, high = path.min(axis=0) - 0.1, path.max(axis=0) + 0.1
            ink = self.ink[((self.ink > low) & (self.ink < high)).all(axis=1)]
            close = (np.abs(path[:, None] - ink) < 0.07).all(axis=2).any(axis=1).mean()
            return float(hit + 10 * close + 0.4 * i + (min(more[i], 4) if more else 0))

        best = paths[min(range(len(paths)), key=cost)]
        self.ink = np.concatenate([self.ink, best])
        return best
