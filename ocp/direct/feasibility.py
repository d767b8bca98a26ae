"""Whether the constraints can be met; if not, which conflict, when, and by how much.

Each constraint is given a slack, and the sum of the relative slacks is minimised. Those that then
have a multiplier are the ones in conflict. Relaxing one of them alone gives its nearest limit.
"""

from __future__ import annotations

from collections.abc import Collection
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np

from ocp import progress
from ocp.direct.adapting.first import mesh_of
from ocp.direct.adapting.loop import Round, Splitting, Task
from ocp.direct.outcomes import Failure
from ocp.direct.run import Method, Run
from ocp.direct.search import Plan, Start
from ocp.direct.starting import guess as guesses
from ocp.direct.switching.survey import may_switch, resolving_states, stepped
from ocp.direct.transcription.mesh import graded
from ocp.errors import Infeasible
from ocp.numerics.batch import Array, Batch, column, used
from ocp.optimality.conditions import at_end, integrals
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.elastic import Elastic
from ocp.rewriting.trajectory import Extremal, Trajectory

NEGLIGIBLE = 1e-6  # a relative slack
_TO_BLAME = 1e-4  # the relative multiplier above which a constraint is part of the conflict
_TOL = 1e-5  # the nearest limit is given to four digits
_DENSE = np.linspace(0, 1, 21)
_ROUNDING, _LEAST_LIMIT = 1e-9, 1e-6  # of a limit; and the size that stands for one of 0
_MOST_EXPLAINED = 5  # constraints of a conflict, as each takes a solve
_INTERVALS, _STEPS = 24, 80  # of the first mesh, and of the controls on it
# Shorter steps where the constraints bind bring the limit closer, while H's gap is above this.
_BLUNT, _SHARPENINGS, _SHARPER = 1e-4, 3, 3
_NEAR_THE_ENDS = (0.97, 0.03)  # of the ranges of the free values
# At the very edge only one policy is left and its multiplier is infinite, so the nearest limit is
# moved on by this share.
_MARGIN = 2e-3


def check_fixed_start(form: StandardForm) -> None:
    """Fail at once if a path constraint is broken at the start, whatever the optimiser does."""
    bolza, e, numbers = form.bolza, form.equations, form.numbers
    if not bolza.path_constraints:
        return
    chosen = (
        used(bolza.path, e.w) | bolza.path_controls @ numbers.movable | used(bolza.path, e.delayed)
    )
    if used(e.initial, e.w).any():
        chosen |= used(bolza.path, e.x)
    at = ([numbers.start], numbers.initial, numbers.off, numbers.inputs)
    limits = column(c.limit for c in bolza.path_constraints)
    excess, limits = (a[0] for a in e.batch(bolza.path, limits)(*at))
    for c, free, over, limit in zip(bolza.path_constraints, chosen, excess, limits, strict=True):
        if not free and (abs(over) if c.equality else over) > _ROUNDING * max(
            abs(limit), _LEAST_LIMIT
        ):
            raise Infeasible(
                f"The problem is infeasible: '{c.name}' is broken at the start, t = "
                f"{numbers.start:g}, by {abs(over):.4g}, and no control can change that. Its limit "
                f"is {limit:.6g}, and must be moved at least to {limit + c.sign * over:.6g}."
            )


def feasible_guess(chain: Chain) -> Plan[Trajectory | None]:
    """A trajectory that meets all constraints, or None if even the search for one fails.

    Raises `Infeasible` that describes the conflict if the least violation is not 0.
    """
    progress.report("Looking for a policy that meets the constraints")
    constraints = chain.form.bolza.constraints
    nearest = yield from least_violation(chain, {c.name for c in constraints})
    if nearest is None:
        return None
    trajectory, slack, blame = nearest
    if slack < NEGLIGIBLE:
        return trajectory
    names = list(
        dict.fromkeys(
            c.name for c, b in zip(constraints, blame, strict=True) if b and not c.auxiliary
        )
    )
    quoted = " and ".join(f"'{name}'" for name in names)
    lines = [
        "The problem is infeasible: no policy was found that meets "
        f"{quoted}{' together' * (len(names) > 1)}, with the controls in their ranges."
    ]
    lines += ["Each limit below is for changing that one alone."] * (len(names) > 1)
    for name in names[:_MOST_EXPLAINED]:
        alone = nearest if len(names) == 1 else (yield from least_violation(chain, {name}))
        if alone is None:
            shortfall = _shortfall(chain, trajectory, name, False)
            lines.append(f"Relaxing '{name}' alone was not enough. {shortfall}")
        else:
            lines.append(_shortfall(chain, alone.trajectory, name, True))
    lines.append(
        "Relax a limit, or widen a control's range or the horizon. The search is local: if you "
        "know a policy that works, give it as a [guess]."
    )
    raise Infeasible("\n".join(lines), Extremal(chain.back(trajectory), np.nan, np.nan))


class Nearest(NamedTuple):
    """The trajectory that misses the constraints least."""

    trajectory: Trajectory
    slack: float  # the sum of the relative misses
    blamed: Array  # whether each constraint stands in its way


def least_violation(
    chain: Chain, names: Collection[str], local: bool = False
) -> Plan[Nearest | None]:
    """In the terms of `chain.form`, with the constraints of these `names` allowed to be missed.

    A `local` search starts only from the first guess of the free values.
    """
    form, shares = chain.form, graded(_INTERVALS)
    sizes = sizes_of(form, guesses.simulated(form, shares))
    scale = np.concatenate([sizes.path, sizes.ends])
    elastic = Elastic(form, names, scale)
    relaxed = elastic.form

    def start(inputs: Array | None = None, constant: bool = False) -> Start:
        guess = guesses.simulated(relaxed, shares, inputs=inputs, constant=constant)
        name = "mid-range controls, to miss the constraints least"
        # By collocation for either method, as the answer is about the model.
        return Start(name, chain, guess, _TOL, Method(), _in_steps, effort=None, instead=relaxed)

    best = yield start()
    # The search is local, and a free value may have to cross a ridge; so both its ends are tried.
    for share in _NEAR_THE_ENDS if form.equations.free and not local else ():
        if best is not None and best.objective - 1 < NEGLIGIBLE:
            break
        other = yield start(relaxed.numbers.inputs_at(share))
        if other is not None and (best is None or other.objective < best.objective):
            best = other
    if (best := best or (yield start(constant=True))) is None:
        return None
    blamed = elastic.resistance(best.solved.trajectory) * scale > _TO_BLAME
    return Nearest(elastic.back(best.solved.trajectory), best.objective - 1, blamed)


class _Sharpening(Splitting):
    """Shorter steps only bring the limit closer, so a failure leaves the last one standing."""

    def recover(self, failure: Failure) -> None:
        return None


def _in_steps(run: Run, guess: Trajectory) -> Task:
    """The objective has no control in it, so the controls are step functions."""

    def pieces(solved: Round) -> Array:
        gaps = solved.errors.gap
        return np.where((gaps > gaps.mean()) & (gaps.sum() > _BLUNT), _SHARPER, 1)

    rule = resolving_states(run, _Sharpening(pieces, _SHARPENINGS, rough=False).next)
    return Task(rule, stepped(mesh_of(run, guess), may_switch(run.form), _STEPS), guess)


def _shortfall(chain: Chain, trajectory: Trajectory, name: str, attainable: bool) -> str:
    """By how much and when a trajectory misses one constraint, and the limit that it would meet."""
    form, trajectory = chain.original, chain.back(trajectory)
    bolza, e = form.bolza, form.equations
    path = trajectory.path(_DENSE, form.numbers)
    excess, limits = e.batch(bolza.path, column(c.limit for c in bolza.path_constraints))(*path)
    by = [bolza.final, bolza.q, e.p]
    end_limits = Batch("limits", by, [column(c.limit for c in bolza.end_constraints)])(
        [trajectory.final], integrals(form, trajectory), trajectory.inputs
    )[0]
    candidates = [
        *zip(bolza.path_constraints, excess.T, limits.T, strict=True),
        *zip(
            bolza.end_constraints, at_end(form, trajectory)[1][:, None], end_limits.T, strict=True
        ),
    ]
    own = [
        (np.abs(over) if constraint.equality else over, constraint, over, limit)
        for constraint, over, limit in candidates
        if constraint.name == name and not constraint.auxiliary
    ]
    missed, constraint, over, limit = max(own, key=lambda item: item[0].max())
    worst = int(missed.argmax())
    if missed[worst] <= 0:
        return ""
    text = f"At best '{name}' is missed by {missed[worst]:.4g}"
    if len(missed) > 1:
        broken = path[0][missed > 0]
        text += f", most near t = {path[0][worst]:.4g}"
        text += f" (broken from t = {broken[0]:.4g} to {broken[-1]:.4g})"
    if not attainable:
        return f"{text}."
    shift = constraint.sign * over[worst]
    shift += np.sign(shift) * _MARGIN * min(abs(shift), abs(limit[worst] + shift))
    outward = Context(prec=4, rounding=ROUND_CEILING if shift > 0 else ROUND_FLOOR)
    nearest = float(outward.create_decimal_from_float(float(limit[worst] + shift)))
    text += f". The nearest limit that can be met is {nearest:.4g}"
    return f"{text}, in place of {limit[worst]:.6g}."
