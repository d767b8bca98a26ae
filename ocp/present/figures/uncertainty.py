"""An uncertainty analysis: bands over time, what drives the outputs, and acceptability curves."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from ocp.ensembles.indices.choice import in_words
from ocp.ensembles.indices.estimators import Estimate, critical_correlation
from ocp.ensembles.result import Uncertainty
from ocp.ensembles.tables import SIGNIFICANT, by_strength
from ocp.errors import ModelError, suggest
from ocp.named import normal_name
from ocp.present.figures import style
from ocp.present.figures.curves.solution import label_time_once, reach_zero, time_panels

_SHOWS = ("bands", "indices", "over time", "acceptability")
_MOST_PANELS = 24
_MOST_INPUTS = 20
_BLUE, _RED = style.COLOURS[:2]
_SOBOL = {"Sobol, first order": style.COLOURS[5], "Sobol, total": style.COLOURS[4]}
_NOMINAL: dict[str, Any] = {"color": "black", "linestyle": style.DASHES[1], "linewidth": 1.0}


def draw(result: Uncertainty, axes: Any = None, show: str = "bands", names: Any = None) -> Figure:
    """`show` is "bands" (of `names`), "indices", "over time" (PRCC) or "acceptability"."""
    if show not in _SHOWS:
        raise ModelError(f"A sample cannot show {show!r}. {suggest(str(show), _SHOWS)}")
    if show == "bands":
        return _bands(result, axes, names)
    if names is not None:
        raise ModelError('`names` chooses bands. Give it with show="bands".')
    return {"indices": _indices, "over time": _over_time}.get(show, _acceptability)(result, axes)


def _band_names(result: Uncertainty, names: Any) -> list[str]:
    if not result.bands:
        raise ModelError("No sample has a solution to draw. See the rows' reasons.")
    if names is None:
        return [*result.problem.controls, *result.problem.states][:_MOST_PANELS]
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    chosen = [normal_name(str(name)) for name in listed]
    for name in chosen:
        if name not in result.bands:
            raise ModelError(f"There is no band of '{name[:40]}'. {suggest(name, result.bands)}")
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ModelError(f"That makes {len(chosen)} panels. Give from 1 to {_MOST_PANELS} names.")
    return chosen


def _bands(result: Uncertainty, axes: Any, names: Any) -> Figure:
    problem, nominal, t = result.problem, result.nominal, result.t
    chosen = _band_names(result, names)
    figure, made = time_panels(len(chosen), axes)
    for ax, name in zip(made, chosen, strict=True):
        band = result.bands[name]
        for low, high in ((band.low, band.high), (band.lower_quartile, band.upper_quartile)):
            ax.fill_between(t, low, high, color=_BLUE, alpha=0.2, linewidth=0)
        ax.plot(t, band.median, color=_BLUE)
        if nominal is not None:
            shares = (nominal.t - nominal.start) / (nominal.end - nominal.start)
            ax.plot(shares if result.relative else nominal.t, nominal[name], **_NOMINAL)
        ax.set_title(style.literal(problem[name].label, 32))
        ax.set_ylabel(style.unit_label(problem, name))
        if result.relative:
            ax.set_xlabel("Share of the horizon")
        else:
            style.time_axis(ax, problem)
        ax.margins(x=0.01)
        reach_zero(ax)
    if axes is None:
        label_time_once(made)
    key = {
        "Median": Line2D([], [], color=_BLUE),
        "Middle 50%": Patch(color=_BLUE, alpha=0.36, linewidth=0),
        "Middle 95%": Patch(color=_BLUE, alpha=0.2, linewidth=0),
    } | ({} if nominal is None else {"Nominal": Line2D([], [], **_NOMINAL)})
    style.legend_above(made[0], axes is None, key.items())
    return figure


def _indices(result: Uncertainty, axes: Any) -> Figure:
    if not result.prcc:
        raise ModelError("This sample has no indices to draw. Its notes say why.")
    columns = 2 if result.sobol else 1
    height = 0.9 + 0.2 * min(max(map(len, result.prcc.values())), _MOST_INPUTS)
    figure, made = style.panels(columns * len(result.prcc), axes, columns, (3.6, max(height, 1.8)))
    for i, (output, prcc) in enumerate(result.prcc.items()):
        what = style.literal(in_words(output), 30)
        names = sorted(prcc, key=lambda name: -abs(prcc[name].value))[:_MOST_INPUTS]
        cut = f" ({len(names)} strongest)" * (len(names) < len(prcc))
        ax = made[columns * i]
        _bars(ax, names, prcc, 0, 0.7, [_RED if prcc[n].value > 0 else _BLUE for n in names])
        ax.set(xlim=(-1.02, 1.02), title=f"PRCC of {what}{cut}")
        ax.set_xlabel("Correlation, with 95% interval")
        if output in result.sobol:
            ax, sobol = made[columns * i + 1], result.sobol[output]
            _bars(ax, names, sobol.first, -0.2, 0.4, _SOBOL["Sobol, first order"])
            _bars(ax, names, sobol.total, 0.2, 0.4, _SOBOL["Sobol, total"])
            ax.set(xlim=(0, None), title=f"Sobol indices of {what}")
            ax.set_xlabel("Share of variance, with 95% interval")
        elif result.sobol:
            made[columns * i + 1].set_axis_off()
    if result.sobol:
        style.legend_above(made[1], axes is None, [(n, Patch(color=c)) for n, c in _SOBOL.items()])
    return figure


def _over_time(result: Uncertainty, axes: Any) -> Figure:
    if not result.prcc_over_time:
        raise ModelError('This sample has no PRCC over time. Ask for one, as in of=["I"].')
    figure, made = style.panels(len(result.prcc_over_time), axes, 1, (6.0, 2.8))
    for ax, (output, courses) in zip(made, result.prcc_over_time.items(), strict=True):
        names = by_strength(courses)[: len(style.COLOURS)]
        for name, look in zip(names, style.line_looks(len(names)), strict=True):
            ax.plot(result.t, courses[name].value, label=style.symbol(name), **look)
        level = critical_correlation(len(result.rows) - result.failed, len(courses), SIGNIFICANT)
        ax.axhspan(
            -level, level, color=style.GREY, alpha=0.2, linewidth=0, label=f"p > {SIGNIFICANT}"
        )
        cut = f" ({len(names)} strongest)" * (len(names) < len(courses))
        ax.set(ylim=(-1.02, 1.02), ylabel="PRCC", title=f"PRCC of {style.literal(output, 44)}{cut}")
        if result.relative:
            ax.set_xlabel("Share of the horizon")
        else:
            style.time_axis(ax, result.problem)
        ax.margins(x=0.01)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _bars(
    ax: Axes,
    names: Sequence[str],
    found: Mapping[str, Estimate],
    shift: float,
    height: float,
    colour: Any,
) -> None:
    value, low, high = np.array([(found[n].value, found[n].low, found[n].high) for n in names]).T
    at = np.arange(len(names))
    ax.barh(at + shift, value, height, color=colour)
    ax.hlines(at + shift, low, high, color="black", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.7)
    ax.set_yticks(at, [style.symbol(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


def _acceptability(result: Uncertainty, axes: Any) -> Figure:
    curves = result.acceptability
    if curves is None:
        raise ModelError(
            "This sample has no acceptability curves. They need controls, a cost and a burden: "
            "sample again with strategies=True."
        )
    prices = curves.wtp
    wide = len(prices) > 2 and prices[-1] > 30 * prices[1]
    logarithmic = wide and np.diff(prices[1:]).max() > 3 * np.diff(prices[1:]).min()
    kept = prices > 0 if logarithmic else prices >= 0
    # With more strategies than colours, the likeliest are drawn.
    likeliest = sorted(curves.probability, key=lambda name: -curves.probability[name].max())
    drawn = [name for name in curves.probability if name in likeliest[: len(style.COLOURS)]]
    figure, (ax,) = style.panels(1, axes, size=(5.2, 3.0))
    for name, look in zip(drawn, style.line_looks(len(drawn)), strict=True):
        shares, marker = curves.probability[name][kept], "o" * (len(prices) < 15)
        ax.plot(prices[kept], shares, marker=marker, **look)
    ax.set(xscale="log" if logarithmic else "linear", ylim=(-0.02, 1.02))
    ax.set_xlabel("Willingness to pay for one unit of burden averted")
    ax.set_ylabel("Chance of being best")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    labels = [style.literal(name, 28) for name in drawn]
    style.legend_above(ax, axes is None, zip(labels, ax.lines[-len(drawn) :], strict=True))
    return figure
