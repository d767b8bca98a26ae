"""Figures as pixels, on one sheet that serves figure after figure.

Matplotlib remembers the texts that it has typeset for each renderer, and makes a new renderer for
each figure and each resolution. The figures of one model have most of their labels in common.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure

from ocp.numerics.batch import Array

DPI = 200  # sharp in print, and on a dense screen
_SIDE = 11 * DPI  # of the sheet: four panels across, and five down


class _Shelf(threading.local):
    sheet: RendererAgg | None = None


_SHELF = _Shelf()


class Canvas(FigureCanvasAgg):
    """Measures and draws in a corner of the sheet, unless its figure is too large for that."""

    def get_renderer(self) -> RendererAgg:
        if max(self.get_width_height()) > _SIDE:
            return super().get_renderer()
        _SHELF.sheet = _SHELF.sheet or RendererAgg(_SIDE, _SIDE, DPI)
        return _SHELF.sheet

    def pixels(self) -> Array:
        """(rows, columns, 4) bytes of red, green, blue and opacity, until the next is drawn."""
        renderer, (width, height) = self.get_renderer(), self.get_width_height()
        corner = np.asarray(renderer.buffer_rgba())[-height:, :width]  # the origin is at the foot
        corner.view(np.uint32)[:] = 0
        self.figure.draw(renderer)
        return corner


@contextmanager
def on_sheet(figure: Figure) -> Iterator[Canvas]:
    """Lend a figure such a canvas, and the sheet's resolution."""
    own, dpi = figure.canvas, figure.dpi
    try:
        figure.set_dpi(DPI)
        # Fitting letters to the pixels is slow, and hardly shows where these are so small.
        with matplotlib.rc_context({"text.hinting": "no_hinting"}):
            yield Canvas(figure)
    finally:
        figure.set_canvas(own)
        figure.set_dpi(dpi)
