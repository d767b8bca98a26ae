"""`plot`: the figure of any result."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.errors import ModelError, suggest
from ocp.files import PathLike, replacing
from ocp.numerics.signals import passing_on_signals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By the result's class name, so that drawing one kind does not import the others.
_DRAWERS = {
    "Solution": "curves.solution",
    "Verification": "curves.verification",
    "Audit": "curves.audit",
    "Problem": "diagram.drawing",
    "Threshold": "epidemic.sensitivity",
    "EffectiveR": "epidemic.effective",
    "R0Grid": "epidemic.r0_grid",
    "Sensitivity": "epidemic.sensitivity",
    "Equilibria": "epidemic.equilibria",
    "Bifurcation": "epidemic.bifurcation",
    "Ranking": "ranking",
    "Comparison": "comparison",
    "Scan": "scan",
    "Uncertainty": "uncertainty",
    "Robust": "planning.robust",
    "Replanning": "planning.replanning",
    "Forecast": "planning.forecast",
    "Tradeoff": "planning.tradeoff",
    "Fit": "fit",
}


@passing_on_signals
def plot(result: Any, axes: Any = None, **options: Any) -> Figure:
    """Draw a result. It needs no display, and leaves Matplotlib's settings as they were.

    Args:
        result: A result; or a problem, for its flow diagram; or solutions to overlay, in a list or
            in a mapping from their labels.
        axes: Matplotlib axes to draw on, as many as the figure has panels. By default a new figure.
        **options: Those of that result's figure. For solutions, `names` chooses the panels and
            `phase` asks for a phase portrait. Several other results have `names` and `show`.

    Returns:
        The Matplotlib figure.

    Raises:
        ModelError: The result has no figure, the figure has no such option, a name is unknown, or
            the axes are too few.

    Examples:
        >>> figure = ocp.plot(ocp.simulate("education"), names=["S", ["I1", "I2"]])
        >>> len(figure.axes)
        2
    """
    import matplotlib

    from ocp.present.figures.style import SETTINGS, lighten

    kind = type(result).__name__
    if kind not in _DRAWERS and isinstance(result, Mapping | list | tuple):
        kind = "Solution"
    if kind not in _DRAWERS:
        raise ModelError(f"There is no figure of a {kind}. Give one of: {', '.join(_DRAWERS)}.")
    draw = import_module(f"ocp.present.figures.{_DRAWERS[kind]}").draw
    known = list(inspect.signature(draw).parameters.values())[2:]
    names = [parameter.name for parameter in known]
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in known):
        for option in options.keys() - names:
            raise ModelError(f"This figure has no option '{option}'. {suggest(option, names)}")
    with matplotlib.rc_context(SETTINGS):
        figure: Figure = draw(result, axes, **options)
        if axes is None:
            lighten(figure)
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a finished figure atomically, in the format that the path's suffix names.

    Its layout is fixed from then on, so a second format costs only the drawing.
    """
    import matplotlib

    from ocp.present import png
    from ocp.present.figures.layout import fix_layout
    from ocp.present.figures.raster import DPI, on_sheet

    # Journals refuse Type 3 fonts, which are Matplotlib's default in a PDF.
    fonts = matplotlib.rc_context({"pdf.fonttype": 42})
    with replacing(path) as scratch, fonts, on_sheet(figure) as canvas:
        fix_layout(figure)
        if (kind := Path(path).suffix[1:]) == "png":
            Path(scratch).write_bytes(png.encode(canvas.pixels(), DPI))
        else:
            figure.savefig(scratch, format=kind, dpi=DPI)
