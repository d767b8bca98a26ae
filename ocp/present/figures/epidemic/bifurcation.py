"""The bifurcation diagram: solid where stable, dashed where not."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.epidemic.stability.bifurcation import Bifurcation
from ocp.errors import ModelError, suggest
from ocp.model.infection.populations import infected_hosts
from ocp.present.figures import style

_LOOKS: dict[bool, dict[str, Any]] = {
    True: {"color": style.COLOURS[0], "label": "Stable"},
    False: {"color": style.COLOURS[1], "linestyle": style.DASHES[1], "label": "Not stable"},
}
_MARKERS = {"fold": "o", "Hopf": "s", "branch point": "D", "corner": "^"}


def draw(
    result: Bifurcation, axes: Any = None, name: str | None = None, against: str = "parameter"
) -> Figure:
    """The state `name`, or else the infected hosts, against the parameter or against "r0"."""
    problem, known = result.problem, result.disease_free.states
    if against not in ("parameter", "r0"):
        raise ModelError(f"The diagram cannot be against {against!r}. Choose 'parameter' or 'r0'.")
    if name is not None and name not in known:
        raise ModelError(f"The branches have no state {name!r}. {suggest(str(name), known)}")
    people = [state for state in result.component if state in infected_hosts(problem)]
    names, by_r0 = people or result.component[:1] if name is None else [name], against == "r0"

    def height(states: Mapping[str, Any]) -> Any:
        return sum(states[n] for n in names)

    figure, (ax,) = style.panels(1, axes, size=(5.2, 3.2))
    for branch in (result.disease_free, *result.branches):
        x, y = branch.r0 if by_r0 else branch.values, height(branch.states)
        # A point where the stability changes is marginal, so one stable end makes a stable step.
        steps = branch.stable[:-1] | branch.stable[1:]
        for stable, run in groupby(range(len(steps)), key=lambda k: bool(steps[k])):
            part = np.array(list(run))
            ax.plot(x[part[0] : part[-1] + 2], y[part[0] : part[-1] + 2], **_LOOKS[stable])
    for turn in (*result.folds, *result.changes):
        place, label = turn.r0 if by_r0 else turn.value, turn.kind.capitalize()
        ax.plot(place, height(turn.states), _MARKERS[turn.kind], color="black", ms=4, label=label)
    line: dict[str, Any] = {"color": style.GREY, "linewidth": 0.8, "linestyle": style.DASHES[3]}
    ax.axvline(1 if by_r0 else result.threshold, label="$R_0 = 1$", zorder=0, **line)
    total = " + ".join(map(style.symbol, names)) if len(names) <= 5 else "All infected hosts"
    ax.set_xlabel("$R_0$" if by_r0 else style.name_label(problem, result.parameter, 60))
    ax.set_ylabel(f"{total} at equilibrium")
    ax.set_title(f"{result.direction.capitalize()} bifurcation")
    style.legend_above(ax, axes is None)
    return figure
