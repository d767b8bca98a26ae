"""The flow diagram of a model: a box for each state, and an arrow for each flow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from ocp.errors import ModelError
from ocp.model.features import refuse_features
from ocp.model.groups.families import split_name
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.present.figures.diagram.family_flows import family_flows
from ocp.present.figures.diagram.flows import Flow, flows
from ocp.present.figures.diagram.placement import Sheet, grid
from ocp.present.figures.diagram.transmission import transmissions
from ocp.present.figures.style import COLOURS, literal, panels, symbol
from ocp.symbolic.families.dynamics import by_families, layout_of
from ocp.symbolic.printing.text import to_latex, to_text

_MOST_STATES = 200
_MOST_LABELS = 200
_WIDEST = 1.45  # inches; a longer rate goes into the key
_LINE = 0.24
_TYPE = 9.0

Text = tuple[Array, str, float, str]  # place, text, size, alignment


def draw(problem: Problem, axes: Any = None, rates: bool = True) -> Figure:
    """Infected states are orange, and flows that a control acts on are green.

    A dashed arrow runs from an infectious state to a flow that it drives in another population.
    `rates=False` leaves the arrows bare. A rate with no room by its arrow is listed underneath.
    """
    boxes, every = _boxes_and_flows(problem)
    # A flow between the groups of one family has no arrow.
    found = [flow for flow in every if flow.source != flow.target]
    found.sort(key=lambda flow: not (flow.source and flow.target))
    labels = [_rate(problem, flow) for flow in found if rates and len(found) <= _MOST_LABELS]
    captions = {name: literal(problem[first].label, 15) for name, first in boxes.items()}
    sizes = [_size(symbol(name), 11) for name in boxes]
    below = np.max([_size(caption, 7) for caption in captions.values()], axis=0)
    inside = np.max(sizes, axis=0)
    half = np.array([max(inside[0], below[0], 0.3) + 0.2, inside[1] + below[1] + 0.22]) / 2
    links = [(flow.source, flow.target) for flow in found if flow.source and flow.target]
    widths = [w for label in labels[: len(links)] if (w := _size(label, _TYPE)[0]) <= _WIDEST]
    bare = len(links) == len(found) and len(links) < len(boxes)
    step = 2 * half + [max([0.45, *widths]) + 0.25, 0.35 if bare else 0.95]
    places = grid(list(boxes), links)
    centres = {name: step * (column, -row) for name, (column, row) in places.items()}

    sheet = Sheet(centres.values(), half)
    paths = [
        sheet.link(centres[flow.source], centres[flow.target])
        if flow.source and flow.target
        else sheet.stub(centres[flow.source or flow.target or ""], flow.source is None)
        for flow in found
    ]
    driven = [
        sheet.pointer(centres[box], paths[k])
        if found[k].source
        else sheet.link(centres[box], centres[found[k].target or ""])  # shedding fills the box
        for box, k in transmissions(problem, boxes, found)
    ]
    texts, key = _place_rates(sheet, found, paths, labels)
    key += [
        _keyed(flow, _rate(problem, flow) * rates) for flow in every if flow.source == flow.target
    ]
    for name, centre in centres.items():
        lift = below[1] / 2 + 0.015 if captions[name] else 0
        texts.append((centre + np.array([0, lift]), symbol(name), 11, "center"))
        texts.append((centre - [0, inside[1] / 2 + 0.015], captions[name], 7, "center"))
    low, high = sheet.bounds()
    for line in key:
        width, height = np.maximum(_size(line, _TYPE) + 0.06, (0, _LINE))
        low, high = low - [0, height], np.maximum(high, (low[0] + width, -np.inf))
        texts.append((low + np.array([0, height / 2 - 0.08]), line, _TYPE, "left"))

    figure, ax, scale = _canvas(axes, low - 0.15, high + 0.15)
    _draw_boxes(ax, problem, {boxes[name]: at for name, at in centres.items()}, half, scale)
    for flow, path in zip(found, paths, strict=True):
        colour = COLOURS[2] if _controlled(problem, flow) else "#333333"
        head: Any = {"arrowstyle": "-|>", "mutation_scale": 11 * scale, "linewidth": scale}
        ax.add_patch(FancyArrowPatch(path=Path(_thinned(path)), color=colour, **head))
    for path in driven:
        look: Any = {"color": COLOURS[1], "linewidth": 0.7 * scale, "zorder": 0}
        ax.plot(*_thinned(path)[:-1].T, linestyle=(0, (4, 2.5)), **look)
        tip = Path(_thinned(path)[-2:])
        ax.add_patch(FancyArrowPatch(path=tip, arrowstyle="-|>", mutation_scale=8 * scale, **look))
    for place, text, size, alignment in texts:
        if text:
            ax.text(place[0], place[1], text, size=size * scale, ha=alignment, va="center")
    return figure


def _boxes_and_flows(problem: Problem) -> tuple[dict[str, str], list[Flow]]:
    """Each box with the first state that it stands for: a family has one box."""
    refuse_features(problem, "The flow diagram", "impulses")
    if dynamics := by_families(problem):
        return {x: dynamics.notation.members(x)[0] for x in dynamics.rates}, family_flows(dynamics)
    if len(problem.states) > _MOST_STATES:
        raise ModelError(
            f"A flow diagram takes at most {_MOST_STATES} states, and this model has "
            f"{len(problem.states)}. Draw a version with fewer groups."
        )
    return {name: name for name in problem.states}, flows(problem)


def _keyed(flow: Flow, label: str) -> str:
    ends = (symbol(end) if end else "" for end in flow.between or (flow.source, flow.target))
    return f"{' → '.join(ends).strip()}:   {label}".removesuffix(":   ")


def _thinned(path: Array) -> Array:
    """Without the points under the arrowhead, which is drawn along the last step."""
    away = np.hypot(*(path - path[-1]).T) > 0.08
    return np.concatenate([path[away], path[-1:]])


def _canvas(axes: Any, low: Array, high: Array) -> tuple[Figure, Axes, float]:
    """Axes whose unit is an inch, or else the factor by which the caller's axes are smaller."""
    figure, (ax,) = panels(1, axes)
    if axes is None:
        figure.set_layout_engine("none")
        figure.set_size_inches(*(high - low))
        ax.set_position((0, 0, 1, 1))
    room = ax.get_position().size * figure.get_size_inches()
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return figure, ax, float((room / (high - low)).min())


def _draw_boxes(
    ax: Axes, problem: Problem, centres: dict[str, Array], half: Array, scale: float
) -> None:
    infected = problem.tables.epidemic.infected if problem.tables.epidemic else ()
    for name, centre in centres.items():
        colour = COLOURS[name in infected]
        tint = 1 - 0.13 * (1 - np.array(to_rgb(colour)))  # opaque, as arrows may pass behind
        look: Any = {"facecolor": tuple(tint), "edgecolor": colour, "linewidth": 1.1 * scale}
        shape = "round,pad=0,rounding_size=0.06"
        ax.add_patch(
            FancyBboxPatch(tuple(centre - half), 2 * half[0], 2 * half[1], boxstyle=shape, **look)
        )


def _place_rates(
    sheet: Sheet, found: Sequence[Flow], paths: Sequence[Array], labels: Sequence[str]
) -> tuple[list[Text], list[str]]:
    texts: list[Text] = []
    key: list[str] = []
    for flow, path, label in zip(found, paths, labels, strict=False):
        tip = 0 if flow.source is None else -1 if flow.target is None else None
        size = _size(label, _TYPE)
        fits = label and size[0] <= _WIDEST and not flow.between
        place = sheet.label(path, size / 2, tip) if fits else None
        if place is not None:
            texts.append((place, label, _TYPE, "center"))
        elif label:
            key.append(f"({len(key) + 1})   {_keyed(flow, label)}")
            mark = f"({len(key)})"
            if (place := sheet.label(path, _size(mark, 8) / 2, tip)) is not None:
                texts.append((place, mark, 8, "center"))
    return texts, key


def _rate(problem: Problem, flow: Flow) -> str:
    """The rate typeset; as plain text if Matplotlib cannot; nothing if it is too long to read."""
    if flow.rate is None or len(flow.rate.free_symbols) > 20:
        return ""
    layout = layout_of(problem)
    latex = to_latex(flow.rate, layout).replace(r"\frac", r"\dfrac")
    try:
        if "[U+" not in latex and _size(f"${latex}$", _TYPE)[0] < 7:
            return f"${latex}$"
    except ValueError:
        pass
    return literal(to_text(flow.rate, layout), 90)


def _controlled(problem: Problem, flow: Flow) -> bool:
    named = {s.name for s in flow.rate.free_symbols} if flow.rate is not None else set()
    stems = {split_name(name)[0] for name in named if name not in problem.equations.names}
    waiting = [x for x in problem.equations.names if split_name(x)[0] in stems] + list(named)
    seen = set(waiting)
    while waiting:
        if (name := waiting.pop()) in problem.definitions:
            waiting += set(problem.definitions[name].formula.names) - seen
            seen.update(waiting)
    return not seen.isdisjoint(problem.controls)


def _size(text: str, points: float) -> Array:
    """The width and the height of a text, in inches."""
    font, sizes = FontProperties(size=points), []
    for line in text.split("\n") if text else ():
        is_math = line.count("$") > line.count(r"\$")
        width, height, _ = text_to_path.get_text_width_height_descent(line, font, is_math)
        sizes.append((width, max(height, 1.15 * points)))
    return np.array([max((w for w, _ in sizes), default=0), sum(h for _, h in sizes)]) / 72
