"""What all figures share: colours, type sizes, the grid of panels, and labels from the model."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from ocp.errors import ModelError
from ocp.formatting import printable
from ocp.model.problem import Problem
from ocp.present.figures.dates import show_dates
from ocp.symbolic.printing.lettering import Letters, stem

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
# Curves differ in their dashes too, for a journal that prints in grey.
# Only the first is unbroken, so that no later curve can hide one that it coincides with.
_BREAKS = ((4, 1.6), (5, 1.3, 1, 1.3), (1, 1.3), (8, 3), (4, 1.2, 1, 1.2, 1, 1.2), (2.2, 2.6))
DASHES: tuple[Any, ...] = ("-", *((0, pattern) for pattern in _BREAKS))

# `plot` draws every figure under these settings, and leaves the user's own as they were.
SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.labelsize": 9,
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 6),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.usetex": False,
    "text.parse_math": True,
}


def literal(text: str, width: int = 0) -> str:
    """Users' text as Matplotlib must get it to show it unchanged, wrapped at `width` if given."""
    text = printable(text)
    if width:
        text = textwrap.fill(text, width, max_lines=4, placeholder=" …")
    return text.replace("$", r"\$")


def symbol(name: str) -> str:
    """A name as a paper prints it; a word, or a formula, stays plain text."""
    typeset = Letters()[name] if stem(name).isidentifier() else ""
    plain = not typeset or typeset.startswith(r"\mathrm") or r"\text" in typeset
    return literal(name, 36) if plain else f"${typeset}$"


def costate_symbol(state: str) -> str:
    """The costate of a state, as a paper prints it."""
    typeset = Letters()[state]
    return f"λ({literal(state)})" if r"\text" in typeset else rf"$\lambda_{{{typeset}}}$"


def name_label(problem: Problem, name: str, width: int = 32) -> str:
    """A name with its label, as in "H: HIV positive"."""
    label = problem[name].label
    wrapped = literal(f"{name}: {label}" if label else name, width)
    return symbol(name) + wrapped[len(name) :] if wrapped.startswith(name) else wrapped


def unit_label(problem: Problem, name: str) -> str:
    """A name with its unit, as in "H (millions)"."""
    unit = problem[name].unit
    return f"{symbol(name)} ({literal(unit, 24)})" if unit not in ("", "1") else symbol(name)


def time_label(problem: Problem) -> str:
    """The label of a time axis."""
    unit = problem.tables.time.unit
    return literal(f"Time ({unit})" if unit else "Time", 40)


def time_axis(ax: Axes, problem: Problem) -> None:
    """Label the horizontal axis as that of time, with dates if the model has them."""
    calendar = problem.tables.time.calendar
    ax.set_xlabel(time_label(problem) if calendar is None else "Date")
    if calendar is not None:
        show_dates(ax, calendar, ax.get_position().width * root_figure(ax).get_figwidth())


def palette(count: int) -> Sequence[Any]:
    """`count` colours: distinct ones while they last, and then an ordered scale."""
    if count <= len(COLOURS):
        return COLOURS[:count]
    return [tuple(colour) for colour in matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))]


def line_looks(count: int, dashed: bool = True) -> list[dict[str, Any]]:
    """The colour and the dashes of each of `count` curves. A crowd is told apart by colour."""
    dashes = DASHES if dashed and count <= len(DASHES) else ["-"] * count
    return [{"color": c, "linestyle": d} for c, d in zip(palette(count), dashes, strict=False)]


def panels(
    count: int, axes: Any = None, columns: int = 3, size: tuple[float, float] = (3.4, 2.4)
) -> tuple[Figure, list[Axes]]:
    """`count` axes: the caller's, or those of a new figure that needs no display."""
    if axes is not None:
        given = list(np.ravel(axes))
        if not all(isinstance(ax, Axes) for ax in given):
            raise ModelError("`axes` holds something else. Give Matplotlib axes, or none.")
        if len(given) < count:
            raise ModelError(f"This figure has {count} panels. Give as many axes, or none.")
        return root_figure(given[0]), given[:count]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Page(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    made = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, made


def root_figure(ax: Axes) -> Figure:
    """The figure that holds `ax`, even through a subfigure."""
    figure: Any = ax.figure
    return figure.figure


def legend_above(ax: Axes, own: bool, key: Iterable[tuple[str, Any]] | None = None) -> None:
    """One legend for all panels: above them if the figure is our `own`, or else in `ax`.

    `key` pairs labels with handles. By default it has each label in `ax` once.
    """
    if key is None:
        key = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True)).items()
    labels, handles = zip(*key, strict=True)
    if not own:
        ax.legend(handles, labels)
        return
    figure = root_figure(ax)
    longest = max(len(line) for label in labels for line in label.split("\n"))
    most = max(1, int(figure.get_figwidth() / (0.75 + 0.068 * longest)))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / most))
    figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(len(labels) / columns) - 1))
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, handlelength=2.8)


class _PlainTicks(ScalarFormatter):
    """Only the common power of ten is typeset. Typesetting each tick takes far longer."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")


def lighten(figure: Figure) -> None:
    """Spare a finished figure the work that does not show."""
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            if type(axis.get_major_formatter()) is ScalarFormatter:
                axis.set_major_formatter(_PlainTicks())
        # Matplotlib measures all ticks again to lift a title above a power of ten, even if none.
        low, high = SETTINGS["axes.formatter.limits"]
        plain = 10.0 ** (low + 2) < np.abs(ax.get_ylim()).max() < 10.0 ** (high - 1)
        if plain and not ax.child_axes and ax.xaxis.get_ticks_position() == "bottom":
            ax.set_title(ax.get_title("center"), loc="center", y=1.0)


class Page(Figure):
    """A figure that Jupyter shows although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        from io import BytesIO

        self.savefig(buffer := BytesIO(), format="png", dpi=110)
        return buffer.getvalue()
