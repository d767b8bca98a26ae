"""Simulate a model with delays by the method of steps (Bellen and Zennaro 2003).

Over a step no longer than the shortest lag of a state, the delayed values are already known, so the
model is an ordinary differential equation. A jump at time τ causes discontinuities in ever higher
derivatives at τ + lag, τ + 2 lag and so on. These breaking points, called *echoes* in the code, are
made the ends of steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.model.events.echoes import echoes
from ocp.model.events.switching import formula_switches
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve, flat, owners, times_in
from ocp.numerics.ode import IntegrationFailed
from ocp.numerics.steps import NODES, Stepper
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import delayed_values, ties_of, with_echoes
from ocp.rewriting.resets import Resets
from ocp.rewriting.trajectory import Trajectory

# (the state, the controls on one interval) -> the states at `POINTS`, and their error scales.
Across = Callable[[Array, Curve], tuple[Array, Array]]

# Limits on the generations and the number of breaking points. Later ones are smooth enough for the
# step-size control.
_ORDERS, _MOST_ECHOES = 5, 300
_A_JUMP = 1e-6  # a control jumps if it changes by more than this fraction of its peak
_EDGES = np.array([0.0, 1.0])


class _States(Stepper):
    def __init__(
        self, form: StandardForm, controls: Curve, inputs: Array, across: Across, tol: float
    ) -> None:
        self.form, self.controls, self.inputs, self.across = form, controls, inputs, across
        self.ties = ties = ties_of(form)
        super().__init__(ties.lags[~ties.of_controls].min(initial=np.inf), tol)
        self.stops = kink_times(form, controls, inputs)
        self.resets = Resets(form.bolza, inputs, self.stops)
        self.peaks = np.abs(controls.local(NODES)).max(axis=(0, 1))

    def delayed(self, t: Array, past: Curve) -> Array:
        return delayed_values(self.form, Trajectory(past, self.controls, self.inputs), t)

    def restart(self, stop: int, value: Array) -> Array:
        return self.resets.after(stop, value)

    def advance(self, start: Array, delayed: Curve) -> tuple[Array, Array, Array]:
        controls = self.controls.on(delayed.breaks, len(NODES))
        controls.coefficients[..., self.ties.columns] = delayed.coefficients
        x, sizes = self.across(start, controls)
        return x, sizes, np.append(sizes, self.peaks)[self.ties.sources]


def kink_times(form: StandardForm, controls: Curve, inputs: Array) -> Array:
    """The breaks of the controls, and the times to which the lags carry their kinks and jumps."""
    ties, breaks = ties_of(form), controls.breaks
    u = controls.local(_EDGES)[..., : ties.columns.start]
    jumps = (np.abs(u[1:, 0] - u[:-1, 1]) > _A_JUMP * np.abs(flat(u)).max(axis=0)).any(axis=1)
    switches = formula_switches(form.equations, inputs, breaks[0], breaks[-1])
    seeds = np.concatenate([breaks[:1], switches, breaks[1:-1][jumps]])
    stops = with_echoes(
        breaks, echoes(seeds, ties.lags, breaks, _ORDERS, _MOST_ECHOES), np.zeros(1)
    )
    return with_echoes(stops, breaks, ties.lags[ties.of_controls])


def by_steps(
    form: StandardForm, controls: Curve, inputs: Array, initial: Array, across: Across, tol: float
) -> Curve:
    """The states, on breaks of their own. The delayed values in `controls` are not read."""
    stepper = _States(form, controls, inputs, across, tol)
    try:
        return stepper.run(stepper.stops, initial)
    except IntegrationFailed as failure:
        interval = owners(controls.breaks, stepper.stops)[failure.interval]
        raise IntegrationFailed(int(interval)) from None


def sampled(states: Curve, breaks: Array, s: Array) -> Array:
    """The states at `s` in the intervals of other breaks."""
    return states(times_in(breaks, s).ravel()).reshape(len(breaks) - 1, len(s), -1)
