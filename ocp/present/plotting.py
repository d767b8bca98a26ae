"""`plot`: the figure of any result."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.errors import ModelError
from ocp.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By the result's class name, so that drawing one kind does not import the others.
_DRAWERS = {
    "Solution": "solution",
    "Verification": "verification",
    "Problem": "flow",
    "Threshold": "threshold",
    "EffectiveR": "effective",
    "R0Grid": "r0_grid",
    "Sensitivity": "sensitivity",
    "Equilibria": "equilibria",
    "Bifurcation": "bifurcation",
    "Ranking": "ranking",
    "Comparison": "comparison",
    "Scan": "scan",
    "Uncertainty": "uncertainty",
    "Fit": "fit",
}


def plot(result: Any, axes: Any = None, **options: Any) -> Figure:
    """Draw a result on a new Matplotlib figure, or on the given axes, and return the figure."""
    kind = type(result).__name__
    if kind not in _DRAWERS:
        raise ModelError(f"A {kind} cannot be drawn. Give a problem, or a result of this library.")
    figure: Figure = import_module(f"ocp.present.figures.{_DRAWERS[kind]}").draw(
        result, axes, **options
    )
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the path's suffix names."""
    with replacing(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:], dpi=150)
