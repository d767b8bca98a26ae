"""An axis of a finished figure, drawn with one tick that is moved from place to place.

Matplotlib builds five artists for each tick, and measures its label three times in one drawing.
In a figure of many panels that takes longer than all else.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axis import Axis, Tick
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.ticker import NullLocator, ScalarFormatter
from matplotlib.transforms import Bbox, ScaledTranslation

Mark = tuple[Tick, float, str]  # a major or a minor tick, with a place and a label for it

_ROUNDING = 1e-10  # of an axis's length: a tick so far beyond its end is at the end


class Ruler(Artist):
    """Stands in for `axis`, whose places, words and looks it has. Call `settle` before drawing."""

    def __init__(self, axis: Axis) -> None:
        super().__init__()
        self.axis, self.upright = axis, axis is axis.axes.yaxis
        self.offset = axis.get_offset_text()  # the common power of ten, or the year
        self._major: list[float] | None = None
        self._marks: list[Mark] = []
        self._reach = np.zeros(4)  # inches from the left, bottom, right and top of the frame
        axis.set_visible(False)
        self.set(zorder=axis.get_zorder(), clip_on=False)
        axis.axes.add_artist(self)

    def settle(self) -> bool:
        """Choose ticks for the panel's size, and put the label beyond them. Are they new?"""
        axis, frame = self.axis, self.axis.axes.bbox
        if (major := list(axis.get_majorticklocs())) == self._major:
            return False
        self._major, self._marks = major, list(self._in_view(major))
        self.offset.set_text(axis.get_major_formatter().get_offset())
        ticks = _moved(self._outermost())
        labels = (text for tick in ticks for text in (tick.label1, tick.label2))
        box = Bbox.union([frame, *_extents(labels)])
        dpi = axis.axes.figure.dpi
        depth = 72 / dpi * (frame.x0 - box.x0 if self.upright else frame.y0 - box.y0)
        if self.upright:
            self._pin(axis.label, (0, 0.5), (-depth - axis.labelpad, 0))
            self._pin(self.offset, (0, 1), (0, axis.OFFSETTEXTPAD))
        else:
            self._pin(axis.label, (0.5, 0), (0, -depth - axis.labelpad))
            self._pin(self.offset, (1, 0), (0, -depth - axis.OFFSETTEXTPAD))
        reach = np.subtract(Bbox.union([box, *_extents([self.offset])]).extents, frame.extents)
        side = 0 if self.upright else 1
        for label in _extents([axis.label]):  # no margin would make room for its length
            reach[side] = min(reach[side], label.extents[side] - frame.extents[side])
        self._reach = reach / dpi
        return True

    def get_window_extent(self, renderer: RendererBase | None = None) -> Bbox:
        ax = self.axis.axes
        return Bbox.from_extents(*(ax.bbox.extents + self._reach * ax.figure.dpi))

    def draw(self, renderer: RendererBase) -> None:
        for tick in _moved(self._marks):
            tick.draw(renderer)
        self.axis.label.draw(renderer)
        self.offset.draw(renderer)

    def _in_view(self, major: list[float]) -> Iterator[Mark]:
        axis, scale = self.axis, self.axis.get_transform()
        low, high = sorted(scale.transform(axis.get_view_interval()))
        slack = _ROUNDING * (high - low)
        kinds = [(axis.get_major_ticks, axis.get_major_formatter(), major)]
        if not isinstance(axis.get_minor_locator(), NullLocator):
            minor = list(axis.get_minorticklocs())
            kinds.append((axis.get_minor_ticks, axis.get_minor_formatter(), minor))
        for ticks, formatter, places in kinds:
            labels, scaled = formatter.format_ticks(places), scale.transform(np.array(places))
            for place, label, at in zip(places, labels, scaled, strict=True):
                if low - slack <= at <= high + slack:
                    yield ticks(1)[0], place, label

    def _outermost(self) -> list[Mark]:
        """The marks that may reach furthest. All digits have one width, and a minus is wider."""
        marks = self._marks
        if not (marks and isinstance(self.axis.get_major_formatter(), ScalarFormatter)):
            return marks
        return [marks[0], marks[-1], max(marks, key=lambda mark: (len(mark[2]), mark[1] < 0))]

    def _pin(self, text: Text, corner: tuple[float, float], points: tuple[float, float]) -> None:
        """Keep a text so many points from a place on the frame, wherever the panel goes."""
        ax = self.axis.axes
        shift = ScaledTranslation(points[0] / 72, points[1] / 72, ax.figure.dpi_scale_trans)
        text.set_transform(ax.transAxes + shift)
        text.set_position(corner)


def _moved(marks: Iterable[Mark]) -> Iterator[Tick]:
    for tick, place, label in marks:
        tick.update_position(place)
        tick.label1.set_text(label)
        tick.label2.set_text(label)
        yield tick


def _extents(texts: Iterable[Text]) -> list[Bbox]:
    return [text.get_window_extent() for text in texts if text.get_visible() and text.get_text()]
