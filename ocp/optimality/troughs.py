"""Decide which siphons to solve for in logarithms.

A *siphon* is a set of states that stays empty once empty, such as the infected classes (see
`rewriting.siphons`). If its total z falls into a trough and grows back by the factor

    rise = max over s < t of z(t) / z(s),

then an absolute error in the trough grows by that factor too. Where the rise is large, the solver
works with log z (see `rewriting.logarithms`), and the siphon is called a *pool*. The rise is
measured before the solve on simulations of simple policies, each (samples, states), and again
afterwards on the optimum.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import formula_switches
from ocp.model.numbers import within
from ocp.numerics.batch import Array, call, merged
from ocp.numerics.curve import Curve, chebyshev, flat
from ocp.numerics.ode import SMALLEST, IntegrationFailed
from ocp.optimality.adjoint import costates_from_end
from ocp.optimality.integration import integrate
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import with_advanced
from ocp.rewriting.offsets import seed
from ocp.rewriting.siphons import Siphon, can_be_emptied, only_drains, siphons
from ocp.rewriting.trajectory import Pool, Trajectory

# By default the states are accurate to 1e-4 of their peaks, and much better near the breaks. That
# is no longer enough once a siphon grows by about this factor.
AMPLIFICATION = 1e3
# The lower threshold under path constraints: to meet one, the optimiser may drive a wave below 0.
_UNDER_A_LIMIT = 100.0
_TAKES_OFF = 2.0  # a siphon that some policy lets grow this much can come back from a trough
_EXTREME_FALL = 1e100  # after a fall by this factor, a simulation cannot show whether it regrows
# The logarithm of a total couples all its members, which slows a solve tenfold from this many
# members on. Such a wide siphon gets a logarithm only if a simulation shows a second wave, or if it
# grows by more than the second number, which IPOPT cannot follow.
_WIDE, _WIDE_AMPLIFICATION = 12, 1e5
_HARMLESS = 0.1  # times √tol: the relative error that the curve of any state may have
_TAIL = 1e-2  # a siphon's tail begins when it falls below this fraction of its peak for good
_BRIEF = 1e3  # a compartment is brief if the horizon is this many times its mean duration
_SIMULATION_INTERVALS = 8
_SIMULATION_TOL = 1e-4  # tighter than needed, so that the first guess can share the integrator
_PIECES = 3  # of each interval, so that the integrator rescales often enough in a steep trough
_NODES = chebyshev(6)


def constant_policy(form: StandardForm, levels: Array, intervals: int) -> Curve:
    """Each control at its entry of `levels`, on an even mesh that meets the known switches."""
    numbers = form.numbers
    over = (form.equations, numbers.inputs)
    even = np.linspace(numbers.start, numbers.end, intervals + 1)
    breaks = with_pulses(*over, merged(even, formula_switches(*over, numbers.start, numbers.end)))
    return Curve(
        breaks, np.tile(levels, (len(breaks) - 1, len(_NODES), 1)) * (_NODES == 0)[:, None]
    )


def foreseen_pools(form: StandardForm, thrifty: bool = True) -> tuple[Pool, ...]:
    """The pools that are needed with all controls at their lower, or at their upper, bounds.

    If `thrifty`, a wide siphon must also show a second wave, under these policies or under a switch
    from one to the other at half time.
    """
    candidates = _seeded(form)
    runs = _simulations(form, (0.0, 0.0), (1.0, 1.0)) if candidates else []
    if not runs:  # the simulations overflowed, which logarithms also cure
        return tuple(
            _pool(form, siphon, np.ones((1, len(form.numbers.initial)))) for siphon in candidates
        )
    pools, changing = [], list[Array]()
    for siphon in candidates:
        totals = [_total(x, siphon) + seed(form, siphon) for x in runs]
        rise, fall = max(map(_rise, totals)), max(_rise(total[::-1]) for total in totals)
        deep = AMPLIFICATION if rise > _TAKES_OFF else _EXTREME_FALL
        needed = rise > (_UNDER_A_LIMIT if form.bolza.path_constraints else AMPLIFICATION)
        needed = (needed or fall > deep) and not only_drains(form, siphon, runs)
        moderate = rise < _WIDE_AMPLIFICATION and fall < _EXTREME_FALL
        if needed and thrifty and moderate and len(siphon) >= _WIDE:
            changing = changing or _simulations(form, (1.0, 0.0), (0.0, 1.0))
            needed = any(_comes_back(_total(x, siphon)) for x in runs + changing)
        if needed:
            pools.append(_pool(form, siphon, np.vstack(runs)))
    return tuple(pools)


def _simulations(form: StandardForm, *policies: tuple[float, float]) -> list[Array]:
    """The states under each policy. Simulations that fail are left out.

    A policy gives the controls' place in their ranges, 0 to 1, in each half of the horizon.
    """
    numbers, runs = form.numbers, []
    for shares in policies:
        first, second = (within(numbers.lower, numbers.upper, share) for share in shares)
        policy = constant_policy(form, first, _SIMULATION_INTERVALS)
        policy.coefficients[policy.breaks[:-1] >= (numbers.start + numbers.end) / 2, 0] = second
        with suppress(IntegrationFailed):
            runs.append(flat(integrate(form, policy, numbers.inputs, _NODES, _SIMULATION_TOL)))
    return runs


def spared_pools(form: StandardForm, taken: tuple[Pool, ...]) -> tuple[Pool, ...]:
    """The wide pools that `foreseen_pools` left out, to be tried if the solve fails."""
    pooled = {i for members, _ in taken for i in members}
    if all(len(siphon) < _WIDE for siphon in siphons(form)):
        return ()
    return tuple(p for p in foreseen_pools(form, thrifty=False) if pooled.isdisjoint(p.members))


def missed_pools(form: StandardForm, trajectory: Trajectory, tol: float) -> tuple[Pool, ...]:
    """The pools that an optimum, solved to `tol`, shows to be needed after all."""
    found = amplified(form, trajectory, _SIMULATION_TOL)
    if found:
        found = amplified(form, trajectory, tol / 100)
        return tuple(
            pool for pool, errors in found.items() if errors.max() > _HARMLESS * np.sqrt(tol)
        )
    return ()


def amplified(form: StandardForm, trajectory: Trajectory, tol: float) -> dict[Pool, Array]:
    """The siphons that grow a thousandfold under a policy, and were not in logarithms.

    Each maps to its error, (intervals,): the distance between the trajectory and a simulation of
    the whole horizon, relative to the peak. A wave that the trajectory misses shows there.
    """
    pooled = {i for members, _ in trajectory.pools for i in members}
    x = flat(trajectory.states.local(_NODES))
    suspects = [
        siphon
        for siphon in _seeded(form)
        if pooled.isdisjoint(siphon)
        and x[:, siphon].sum(axis=1).min() < _total(x, siphon).max() / AMPLIFICATION
    ]
    if not suspects:
        return {}
    trajectory = trajectory.split(np.full(len(trajectory.breaks) - 1, _PIECES))
    x = flat(trajectory.states.local(_NODES))
    fresh = flat(integrate(form, trajectory.controls, trajectory.inputs, _NODES, tol))
    found = {}
    for siphon in suspects:
        total = _total(fresh, siphon) + seed(form, siphon)
        if _rise(total) > AMPLIFICATION:
            errors = np.abs(x[:, siphon] - fresh[:, siphon]).sum(axis=1) / total.max()
            found[_pool(form, siphon, fresh)] = errors.reshape(-1, _PIECES * len(_NODES)).max(
                axis=1
            )
    return found


def with_tail_costates(form: StandardForm, trajectory: Trajectory) -> Trajectory:
    """The trajectory with its pools' costates recomputed after the epidemic has died out.

    The costate λ of a state z is not small there. But the solver found that of log z, which is λz
    and is below its tolerance. So the adjoint equations are integrated back from the end.
    """
    if trajectory.costates is None or not trajectory.pools:
        return trajectory
    if (corners := trajectory.duals[1].corners) is not None and len(corners.ends):
        return trajectory  # the final costates are then a subgradient
    x, tails = trajectory.states.local(_NODES), {}
    for members, weights in trajectory.pools:
        total = (x[..., members] @ weights).max(axis=1)
        tails[members] = int(np.flatnonzero(total >= _TAIL * total.max())[-1]) + 1
    first, coefficients = min(tails.values()), trajectory.costates.coefficients.copy()
    if first < len(x):
        with suppress(IntegrationFailed):  # they overflow only where the logarithm's are sound
            fresh = costates_from_end(form, trajectory, first).coefficients
            for members, start in tails.items():
                coefficients[start:, :, members] = fresh[start - first :, :, members]
    return with_advanced(form, replace(trajectory, costates=Curve(trajectory.breaks, coefficients)))


def _seeded(form: StandardForm) -> list[Siphon]:
    """The siphons whose total, once seeded, stays above 0, whatever free values are chosen."""
    lowest = np.maximum(form.numbers.input_lower, -np.abs(form.numbers.inputs))
    initial = np.fmin(form.numbers.initial, call(form.equations.constants, lowest)[0])
    seeded = [s for s in siphons(form) if initial[list(s)].min() >= 0]
    seeded = [s for s in seeded if initial[list(s)].any() or seed(form, s)]
    return [siphon for siphon in seeded if not can_be_emptied(form, siphon)]


def _total(x: Array, siphon: Siphon) -> Array:
    return np.maximum(np.abs(x[:, siphon]).sum(axis=1), SMALLEST)


def _rise(total: Array) -> float:
    """The largest factor by which it grows from any time to a later one."""
    return float(1 / max((np.minimum.accumulate(total) / total).min(), SMALLEST))


def _comes_back(total: Array) -> bool:
    """Whether it falls from an earlier height and then takes off again."""
    before, after = np.maximum.accumulate(total), np.maximum.accumulate(total[::-1])[::-1]
    return bool((np.minimum(before, after) > _TAKES_OFF * total).any())


def _pool(form: StandardForm, siphon: Siphon, x: Array) -> Pool:
    """The pool of a siphon, with weights that bring members in different units to one scale.

    Weights are powers of 1000, so that re-solves share the expression graph. A member that is small
    only because it is brief is not scaled up, as that would make the total stiff.
    """
    peaks = np.maximum(np.abs(x[:, siphon]).max(axis=0), SMALLEST)
    peaks *= np.fmax(_turnovers(form, siphon, peaks) / _BRIEF, 1.0)
    weights = 1e3 ** np.floor((np.log10(peaks.max()) - np.log10(peaks)) / 3).clip(0, 6)
    order = np.roll(np.arange(len(siphon)), -int(peaks.argmax()))
    return Pool(tuple(siphon[i] for i in order), tuple(weights[order].tolist()))


def _turnovers(form: StandardForm, siphon: Siphon, peaks: Array) -> Array:
    """How many times over the horizon each member would be emptied, at its rate at the start."""
    numbers, members = form.numbers, np.arange(len(siphon))
    x = np.tile(numbers.initial, (len(siphon) + 1, 1))
    x[members + 1, siphon] += peaks
    t, u = np.full(len(x), numbers.start), within(numbers.lower, numbers.upper, 0.5)
    rates = form.equations.rates(t, x, u, numbers.inputs)[0][:, siphon]
    lost = np.nan_to_num(rates[0] - rates[members + 1, members], posinf=0, neginf=0)
    return np.asarray(lost / peaks * (numbers.end - numbers.start))
