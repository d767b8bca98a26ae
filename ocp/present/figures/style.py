"""What all figures share: the colours, the grid of panels, and labels from the model."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.errors import ModelError
from ocp.model.problem import Problem

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"


def literal(text: str, width: int = 0) -> str:
    """Users' text as Matplotlib must get it to show it unchanged, wrapped at `width` if given."""
    return (textwrap.fill(text, width) if width else text).replace("$", r"\$")


def name_label(problem: Problem, name: str, width: int = 32) -> str:
    """A name with its label, as in "H: HIV positive"."""
    label = problem[name].label
    return literal(f"{name}: {label}" if label else name, width)


def time_label(problem: Problem) -> str:
    """The label of a time axis."""
    unit = problem.tables.time.unit
    return literal(f"Time ({unit})" if unit else "Time")


def panels(
    count: int, axes: Any = None, columns: int = 3, size: tuple[float, float] = (3.4, 2.4)
) -> tuple[Figure, list[Axes]]:
    """`count` axes: the caller's, or those of a new figure that needs no display."""
    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) < count:
            raise ModelError(f"This figure has {count} panels. Give as many axes, or none.")
        return given[0].figure, given[:count]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    made = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, made
