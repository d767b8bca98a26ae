"""The last layout of a figure that is about to be written.

A figure has Matplotlib's constrained layout for as long as its owner may change it. That measures
every tick label four times, and twice more to draw it. For a plain grid of panels, `fix_layout`
finds the same margins from one measurement.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from ocp.numerics.batch import Array
from ocp.present.figures.ruler import Ruler
from ocp.present.figures.style import Page

# Lengths are in points. Margins are (left, bottom, right, top), outwards from a panel's frame.
_PAD = 3.0  # round each panel and the legend, as in the constrained layout
_TITLE_PAD = 6.0  # Matplotlib's default
_USUAL_MARGINS = (38.0, 24.0, 3.0, 14.0)  # a first guess, at which most axes get their final ticks
_LEAST_SHARE = 0.1  # of the figure, kept for the panels however long their labels are


def fix_layout(figure: Figure) -> None:
    """Place the panels and their labels for good, and switch the layout engine off."""
    if (engine := figure.get_layout_engine()) is None:
        return
    if _is_plain_grid(figure):
        _arrange(figure)
    else:
        engine.execute(figure)
    figure.set_layout_engine(None)


def _is_plain_grid(figure: Figure) -> bool:
    """Whether it is one of ours, with no third axis, colour bar of its own or title over all."""
    flat = all(ax.name == "rectilinear" and ax.get_subplotspec() for ax in figure.axes)
    return isinstance(figure, Page) and flat and figure.axes[0].axison and not figure.get_suptitle()


def _arrange(figure: Figure) -> None:
    point = figure.dpi / 72
    keys = [key.get_window_extent().height / point + 2 * _PAD for key in figure.legends]
    header = max(keys, default=0.0)
    margins = np.tile(_USUAL_MARGINS, (len(figure.axes), 1))
    _place(figure, margins, header)
    rulers = [(Ruler(ax.xaxis), Ruler(ax.yaxis)) for ax in figure.axes]
    for _ in range(2):  # a panel of another size may get other ticks, and moves its notes
        for k, (ax, (across, upright)) in enumerate(zip(figure.axes, rulers, strict=True)):
            if across.settle() | upright.settle() or _parts(ax):
                margins[k] = _margins(ax, across, upright)
        _place(figure, margins, header)


def _place(figure: Figure, margins: Array, header: float) -> None:
    """Give all panels one size. A column or a row has the widest margins of its panels."""
    cells: list[Any] = [ax.get_subplotspec() for ax in figure.axes]
    rows, columns = cells[0].get_geometry()[:2]
    places = np.array([(cell.colspan.start, rows - cell.rowspan.stop) for cell in cells])
    page = figure.get_size_inches() * 72
    frames = np.empty((len(cells), 4))  # left, bottom, width, height
    for k, (count, room) in enumerate(((columns, page[0]), (rows, page[1] - header))):
        sides = np.zeros((count, 2))
        np.maximum.at(sides, places[:, k], margins[:, k::2] + _PAD)
        size = max(room - sides.sum(), _LEAST_SHARE * room) / count
        starts = np.cumsum(sides.sum(axis=1) + size) - sides[:, 1] - size
        frames[:, k], frames[:, k + 2] = starts[places[:, k]] / page[k], size / page[k]
    for ax, frame in zip(figure.axes, frames, strict=True):
        ax.set_position(tuple(frame))


def _parts(ax: Axes) -> list[Artist]:
    """A panel's notes, key and colour bar."""
    return [part for part in (*ax.texts, ax.get_legend(), *ax.child_axes) if part is not None]


def _margins(ax: Axes, across: Ruler, upright: Ruler) -> Array:
    """How far a panel's axes, title and other parts reach beyond its frame."""
    point, frame, parts = ax.figure.dpi / 72, ax.bbox.extents, _parts(ax)
    boxes = [part.get_tightbbox() for part in parts if part.get_in_layout()]
    boxes += [across.get_window_extent(), upright.get_window_extent()]
    reach = np.array(Bbox.union([b for b in boxes if b and np.isfinite(b.extents).all()]).extents)
    # The title stands above the power of ten. As for a label, only its height counts.
    lift = (upright.get_window_extent().y1 - frame[3]) / point if upright.offset.get_text() else 0
    ax.set_title(ax.get_title("center"), loc="center", y=1.0, pad=lift + _TITLE_PAD)
    titles = [t for t in ax.get_children() if isinstance(t, Text) and t not in parts]
    reach[3] = max([reach[3], *(t.get_window_extent().y1 for t in titles if t.get_text())])
    return np.asarray(np.abs(reach - frame) / point)
