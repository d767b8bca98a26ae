"""The first grid, and the cold starts: simple policies, of which simulation picks a few."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from ocp.indirect.grid import NotConverged
from ocp.indirect.newton.descent import UNSTABLE, Iterate
from ocp.indirect.newton.events import Events
from ocp.indirect.newton.forward import Pass, forward
from ocp.indirect.newton.grid import Grid
from ocp.indirect.newton.refinement import rough_pieces, with_inner_nodes, with_pieces
from ocp.indirect.newton.scales import no_rounding, scales_of
from ocp.indirect.newton.work import Work
from ocp.model.events.pulses import with_pulses
from ocp.model.numbers import CENTRE, within
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import distances
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.roots import with_safe_roots
from ocp.rewriting.trajectory import Trajectory

INTERVALS = 24  # between the first knots of a control
MAX_STEPS = 6000
_MOST_SPLITS = 10  # of a start's steps. Round a singularity of the path there would be no end
_SCREENING = 5e8  # operations, for all simple policies together
_MOST_JUMPS = 24  # a control gets no knots of its own at more events than this
_FINER = 4  # times as many has the start that follows when the others end in different valleys
_MARGIN = 0.02  # of its range: how far inside its bounds a decision starts
# The barrier of a first round. The larger draws the policy to the middle of its ranges, and finds
# the broadest valley. The smaller keeps it in the valley where it starts.
_CENTRAL, _LOCAL = 3e-2, 1e-3
_WINDOW_EDGES = (0.0, 1 / 12, 1 / 6, 1 / 3, 1 / 2, 3 / 4, np.inf)
_STRENGTHS, _WEAK = (0.5, 0.75, 1.0), (0.1, 0.25)  # of the ranges
_FEW = 8  # controls, of which each is also tried alone
_INPUT_SHARES = (0.03, 0.1, 0.25, 0.75, 0.95)
_PICKED = 2  # of the simple policies
_UNLIKE = 0.2  # of the ranges: the mean distance between two starts


def first_grid(form: StandardForm, inputs: Array, intervals: int = INTERVALS) -> Grid:
    """Even knots, and a pair at each fixed event, where a control may jump."""
    events, numbers = Events(form, inputs), form.numbers
    even = np.linspace(0, 1, intervals + 1)
    apart = distances(even, events.fixed) > 1 / (4 * intervals)
    apart[[0, -1]] = True
    nodes = merged(even[apart], events.fixed)
    knots = np.sort(np.append(nodes, events.fixed))
    if len(events.fixed) > _MOST_JUMPS:
        knots = merged(nodes[np.abs(even[:, None] - nodes).argmin(axis=1)])
    start, end = events.at(inputs)[0][:2]
    times = start + nodes * (end - start)
    brief = np.setdiff1d(with_pulses(form.equations, inputs, times), times)
    sliding = (numbers.movable & ~numbers.held)[
        : len(form.equations.controls) - len(numbers.delayed)
    ]
    own = tuple(knots if slides else np.empty(0) for slides in sliding)
    nodes = merged(nodes, (brief - start) / (end - start))
    return with_inner_nodes(Grid(form, events, own, nodes), end - start)


def decisions(grid: Grid, trajectory: Trajectory) -> Array:
    """The decisions that follow a trajectory's policy."""
    start, end = trajectory.breaks[[0, -1]]
    controls = [
        trajectory.controls(grid.decision_times(i, start, end))[:, i]
        for i in range(len(grid.knots))
    ]
    free = trajectory.inputs[grid.form.equations.free_index]
    return np.asarray(np.clip(np.concatenate([*controls, free]), *grid.bounds))


def simulated(grid: Grid, z: Array) -> Pass:
    """The pass of these decisions, on steps that are split until its states are roughly right."""
    for _ in range(_MOST_SPLITS):
        swept = forward(grid, z, no_rounding(grid.form))
        if (pieces := rough_pieces(swept)).max() == 1:
            return swept
        if len((grid := with_pieces(swept, pieces)).nodes) > MAX_STEPS:
            break
    raise NotConverged(UNSTABLE)


def start_at(grid: Grid, z: Array, barrier: float = _LOCAL) -> Iterate:
    """The first iterate: strictly within the bounds, and with each peak's level at that peak."""
    lower, upper = grid.bounds
    margin = _MARGIN * np.where(np.isfinite(upper - lower), upper - lower, np.abs(z) + (z == 0))
    swept = simulated(grid, np.clip(z, lower + margin, upper - margin))
    return Iterate.first(_at_true_peaks(swept), barrier)


def simple_policies(form: StandardForm) -> list[Pass]:
    """Their passes, the best first. One that breaks a limit is charged for that."""
    numbers = form.numbers
    grid, runs = first_grid(form, numbers.inputs), []
    for levels in (within(numbers.lower, numbers.upper, CENTRE), numbers.off):
        with suppress(NotConverged):
            runs.append(simulated(grid, grid.spread(levels, numbers.inputs)))
            grid = runs[-1].grid
    if not runs:
        raise NotConverged(UNSTABLE)
    sizes = scales_of(_at_true_peaks(runs[0])).constraints
    equalities = np.append(form.bolza.path_equalities, form.bolza.end_equalities)

    def badness(swept: Pass) -> float:
        excess = np.append(swept.path.max(axis=0), swept.ends) / sizes
        missed = np.arcsinh(np.where(equalities, np.abs(excess), np.maximum(excess, 0))).sum()
        return float(np.nan_to_num(swept.objective + missed * largest, nan=np.inf))

    policies = _windows(grid)
    stride = int(np.ceil(len(policies) * Work.of_a_pass(runs[-1]) / _SCREENING))
    passes = (forward(grid, z, no_rounding(form)) for z in policies[::stride])
    finite = [_at_true_peaks(swept) for swept in passes if np.isfinite(swept.objective)]
    largest = max(abs(swept.objective) for swept in finite or runs)
    return sorted(finite or runs, key=badness)


def best_simple_objective(form: StandardForm) -> float:
    """The least objective of the simple policies that keep the constraints, on a rough grid."""
    try:
        passes = simple_policies(with_safe_roots(form))
    except NotConverged:
        return np.inf
    kept = (p for p in passes if (p.path <= 0).all() and (form.bolza.end_misses(p.ends) <= 0).all())
    return min((swept.objective for swept in kept), default=np.inf)


def _at_true_peaks(swept: Pass) -> Pass:
    """The pass with the level of each peak(...) at the highest value of what it bounds."""
    form, z = swept.grid.form, swept.z.copy()
    if not (peaks := form.equations.peaks):
        return swept
    first = swept.grid.offsets[-1] + form.equations.free.index(peaks[0])
    own = [c.kind == "peak" for c in form.bolza.path_constraints]
    z[first : first + len(peaks)] += swept.path[:, own].max(axis=0)[: len(peaks)]
    return forward(swept.grid, z, no_rounding(form))


def cold_starts(form: StandardForm) -> list[Iterate]:
    """The middle of the ranges; and the best few simple policies that are unlike each other."""
    numbers, ranked = form.numbers, simple_policies(form)
    grid, picked, starts = ranked[0].grid, list[Array](), []
    ranges = np.ptp(grid.bounds, axis=0)
    unit = np.where(np.isfinite(ranges) & (ranges > 0), grid.weights / ranges, 0.0)
    for swept in ranked:
        if len(picked) < _PICKED and all(unit @ np.abs(swept.z - z) > _UNLIKE for z in picked):
            picked.append(swept.z)
    middle = grid.spread(within(numbers.lower, numbers.upper, CENTRE), numbers.inputs)
    # A start that breaks the limits may cost far less than any policy that keeps them.
    least = abs(ranked[0].objective)
    for z, barrier in ((middle, _CENTRAL), *((z, _LOCAL) for z in picked)):
        with suppress(NotConverged):
            start = start_at(grid, z, barrier)
            scales = start.scales._replace(objective=max(start.scales.objective, least))
            starts.append(replace(start, scales=scales))
    return starts


def finer_start(form: StandardForm) -> Iterate:
    """The middle of the ranges on more knots, for where the valleys are many and narrow."""
    numbers, grid = form.numbers, first_grid(form, form.numbers.inputs, _FINER * INTERVALS)
    middle = grid.spread(within(numbers.lower, numbers.upper, CENTRE), numbers.inputs)
    return start_at(grid, middle, _CENTRAL)


def _windows(grid: Grid) -> list[Array]:
    """Constant controls and windows of effort; and the constant ones with other free values."""
    numbers, first = grid.form.numbers, grid.offsets[-1]
    times = [grid.decision_times(i, numbers.start, numbers.end) for i in range(len(grid.knots))]
    shares = (np.concatenate([[], *times]) - numbers.start) / (numbers.end - numbers.start)
    off, free = np.split(grid.spread(numbers.off, numbers.inputs), [first])
    lower, upper = (bound[:first] for bound in grid.bounds)
    bounded = np.isfinite(upper - lower)
    strengths = _STRENGTHS if (bounded & (lower < upper)).any() else ()
    constants = [np.where(bounded, within(lower, upper, strength), off) for strength in strengths]
    windows = [(shares >= a) & (shares < b) for a, b in combinations(_WINDOW_EDGES, 2)]
    policies = [off, *(np.where(window, on, off) for on in constants for window in windows)]
    # Weak ones, and each control alone, for where a limit forbids all controls at strength.
    owner = np.repeat(np.arange(len(grid.knots)), np.diff(grid.offsets))
    alone = [owner == i for i in range(len(grid.knots))] if 1 < len(grid.knots) <= _FEW else []
    for strength in _WEAK if strengths else ():
        on = np.where(bounded, within(lower, upper, strength), off)
        policies += [on, *(np.where(one, on, off) for one in alone)]
    policies += [np.where(one, on, off) for on in constants for one in alone]
    found = [np.append(policy, free) for policy in policies]
    for share in _INPUT_SHARES:
        other = numbers.inputs_at(share)[grid.form.equations.free_index]
        if (other != free).any():
            found += [np.append(policy, other) for policy in (off, *constants)]
    return found


def warm_start(form: StandardForm, guess: Trajectory) -> Iterate:
    """A start in the valley of a guess."""
    grid = first_grid(form, guess.inputs, 2 * INTERVALS)
    return start_at(grid, decisions(grid, guess))
