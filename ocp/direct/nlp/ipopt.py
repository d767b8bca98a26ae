"""The IPOPT call, with exact sparse derivatives assembled from those of one element.

Differentiating one small function and mapping it costs far less than differentiating the whole
program. Every number is an input, so a solver serves any program with the same layout.
"""

from __future__ import annotations

import logging
import platform
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.direct.nlp.layout import (
    ACCEPTABLE_STEPS,
    SOLVED,
    Instance,
    Layout,
    Numbers,
    Options,
    Result,
    Settings,
)
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array, call
from ocp.numerics.cache import built_once, stored
from ocp.numerics.silence import silenced

log = logging.getLogger("ocp")

_AMD, _METIS = 0, 5  # MUMPS's numbers for its orderings
_WIDE = 60  # inputs of an element, above which METIS repays its cost
_ITERATION_TABLE = 5  # IPOPT's usual print level
_WARM_BARRIER = 1e-6
_NO_PUSH, _ROUNDING = 1e-18, 1e-15  # IPOPT refuses a push of 0, and a point on a bound
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
# A cold start whose barrier falls in stages, which is surer where the states are logarithms.
MONOTONE: Options = (("mu_strategy", "monotone"),)
# A cold start that may not stray far from the equations. It saves some problems, and slows others.
CAUTIOUS: Options = (("theta_max_fact", 1.0),)
# A linear term that vanishes with the barrier, and balances it a fifth of the scale from a bound.
# IPOPT counts it as an error of kappa_d·μ, and lowers μ only once the error is below 10·μ.
DAMPED: Options = (("kappa_d", 5.0),)
# A cold start that stays near its guess. The usual barrier first draws the controls to the middle
# of their ranges, and so leads nearly every guess into one valley.
LOCAL: Options = (*MONOTONE, ("mu_init", 1e-3))
_GIVEN_MULTIPLIERS: Options = (*MONOTONE, ("warm_start_init_point", "yes"))
WARM: Options = (
    *_GIVEN_MULTIPLIERS,
    *((f"warm_start_{name}", _WARM_BARRIER) for name in _PUSHES),
    ("mu_init", _WARM_BARRIER),
)
_CHECK: Options = (  # IPOPT only tests the point that it is given
    *_GIVEN_MULTIPLIERS,
    *((f"warm_start_{name}", _NO_PUSH) for name in _PUSHES),
    ("bound_relax_factor", _ROUNDING),  # any more would count as complementarity
    ("hessian_approximation", "limited-memory"),  # no step is taken, so none is built
)


def by_ipopt(layout: Layout, instance: Instance, settings: Settings) -> Result:
    """Run IPOPT on a program."""
    return solver_for(layout)(instance, settings)


def solver_for(layout: Layout) -> Solver:
    """The solver of a layout, which is built once."""
    return stored(layout.blocks[0][0], Solver, layout.key, lambda: Solver(layout))


def _pattern(at: Integers, rows: int, columns: int) -> tuple[ca.Sparsity, Integers]:
    """The sparsity of these positions, and which nonzero each one adds to."""
    linear, nonzero = np.unique(at[1] * rows + at[0], return_inverse=True)
    starts = np.searchsorted(linear, np.arange(columns + 1) * rows)
    return ca.Sparsity(rows, columns, starts.tolist(), (linear % rows).tolist()), nonzero


class Solver:
    """IPOPT, set up for one layout."""

    def __init__(self, layout: Layout) -> None:
        blocks = layout.blocks
        z_ends = np.cumsum([0, *(element.inputs * count for element, count in blocks)]).tolist()
        y_ends = np.cumsum([0, *(element.outputs * count for element, count in blocks)]).tolist()
        # B is held transposed: multipliers then weigh the outputs by a plain product.
        found = [
            _pattern(layout.a, z_ends[-1], layout.variables),
            _pattern(layout.b[::-1], y_ends[-1], layout.rows),
            _pattern(layout.c, layout.rows, layout.variables),
        ]
        patterns, self.nonzeros = [pair[0] for pair in found], [pair[1] for pair in found]
        sizes = [*(pattern.nnz() for pattern in patterns), z_ends[-1], blocks[0][0].value.nnz_in(1)]
        v, data = ca.MX.sym("v", layout.variables), ca.MX.sym("data", sum(sizes))
        *entries, offsets, p = ca.vertsplit(data, np.cumsum([0, *sizes]).tolist())
        a, b_t, c = (ca.sparsity_cast(e, s) for e, s in zip(entries, patterns, strict=True))
        self._given, self._p, self._blocks, self._y_ends = [v, data], p, blocks, y_ends
        self._a, self._b_t, self._c, b = a, b_t, c, b_t.T
        z = ca.vertsplit(ca.mtimes(a, v) + offsets, z_ends)
        self._z = [ca.reshape(part, -1, n) for part, (_, n) in zip(z, blocks, strict=True)]
        self._y = ca.vvcat(self._mapped("value"))
        self._rows = ca.densify(ca.mtimes(c, v) + ca.mtimes(b, self._y))
        self._f, g = ca.vertsplit(self._rows, [0, 1, layout.rows])
        jacobian = c + ca.mtimes(b, ca.mtimes(self._block_diagonal("jacobian"), a))
        self._first_row, jacobian = ca.vertsplit(jacobian, [0, 1, layout.rows])
        self._jacobian = ca.Function("jac_g", self._given, [g, jacobian])
        self._nlp = ca.Function("nlp", self._given, [self._f, g], ["x", "p"], ["f", "g"])
        self._width = max(element.inputs for element, _ in blocks)

    def _mapped(self, name: str, weights: list[ca.MX] | None = None) -> list[ca.MX]:
        results = []
        for i, (element, count) in enumerate(self._blocks):
            extra = [ca.reshape(weights[i], -1, count)] if weights else []
            results += getattr(element, name).map(count).call([self._z[i], self._p, *extra])
        return results

    def _block_diagonal(self, name: str, weights: list[ca.MX] | None = None) -> ca.MX:
        parts = [
            ca.sparsity_cast(part, ca.kron(ca.Sparsity.diag(n), getattr(e, name).sparsity_out(0)))
            for part, (e, n) in zip(self._mapped(name, weights), self._blocks, strict=True)
        ]
        return ca.dcat(parts)

    # A mere check of a point needs none of the following.

    @cached_property
    def _weights(self) -> tuple[list[ca.MX], ca.MX, list[ca.MX]]:
        """The Lagrangian's arguments; and its weights, of the rows and of each block's outputs."""
        sigma, lam = ca.MX.sym("sigma"), ca.MX.sym("lam", self._rows.numel() - 1)
        of_rows = ca.vcat([sigma, lam])
        of_outputs = ca.vertsplit(ca.mtimes(self._b_t, of_rows), self._y_ends)
        return [*self._given, sigma, lam], of_rows, of_outputs

    @cached_property
    def _values(self) -> ca.Function:
        return ca.Function("values", self._given, [self._rows, self._y])

    @cached_property
    def _slope(self) -> ca.Function:
        arguments, of_rows, of_outputs = self._weights
        slope = ca.mtimes(self._a.T, ca.vvcat(self._mapped("gradient", of_outputs)))
        return ca.Function("slope", arguments, [ca.densify(slope + ca.mtimes(self._c.T, of_rows))])

    @cached_property
    def _gradient(self) -> ca.Function:
        none = ca.MX(self._rows.numel() - 1, 1)
        gradient = self._slope.call([*self._given, ca.MX(1), none])[0]
        return ca.Function("grad_f", self._given, [self._f, gradient])

    @cached_property
    def _hessian(self) -> ca.Function:
        arguments, _, of_outputs = self._weights
        inner = ca.mtimes(self._block_diagonal("hessian", of_outputs), self._a)
        return ca.Function("hess_lag", arguments, [ca.triu(ca.mtimes(self._a.T, inner))])

    def _data(self, numbers: Numbers) -> Array:
        summed = [np.bincount(*pair) for pair in zip(self.nonzeros, numbers, strict=False)]
        return np.concatenate([*summed, numbers.offsets, numbers.parameters])

    def expressions(self, v: ca.MX, numbers: Numbers) -> list[ca.MX]:
        """In the unknowns `v`: the objective, the rows, and the inputs of each block by column."""
        outputs = [*self._nlp.call(self._given), *self._z]
        return list(ca.Function("program", self._given, outputs).call([v, self._data(numbers)]))

    def slope(self, at: Instance) -> Array:
        """The gradient of the Lagrangian."""
        return call(self._slope, at.guess, self._data(at.numbers), [1.0], at.multipliers)[0]

    def result(self, at: Instance, status: str, iterations: int) -> Result:
        """The result of stopping at a point."""
        rows, outputs = call(self._values, at.guess, self._data(at.numbers))
        pull = np.zeros(len(at.guess))
        return Result(status, iterations, at.guess, pull, at.multipliers, rows, outputs)

    @built_once
    def _ipopt(self, settings: Settings, verbose: bool) -> ca.Function:
        options = _options(settings, self._width, verbose) | {"jac_g": self._jacobian}
        if settings.options == _CHECK:
            gradient = ca.densify(self._first_row.T)
            options["grad_f"] = ca.Function("grad_f", self._given, [self._f, gradient])
        else:
            options |= {"grad_f": self._gradient, "hess_lag": self._hessian}
        return ca.nlpsol("ipopt", "ipopt", self._nlp, options)

    def __call__(self, instance: Instance, settings: Settings) -> Result:
        """Run IPOPT."""
        guess, bounds, pull = instance.guess, instance.bounds, np.zeros(len(instance.guess))
        if WARM[-1] in settings.options:
            # The bounds' multipliers are whatever makes the guess stationary.
            slope = np.nan_to_num(self.slope(instance))
            near = np.where(slope > 0, guess - bounds[0], bounds[1] - guess) < 1e-2
            pull = np.where(near, -slope, 0.0)
        (v, _, _, pull, multipliers, _), stats = self._run(instance, settings, pull)
        iterations = stats.get("iter_count", 0) if "iterations" in stats else 0
        reached = instance._replace(guess=v, multipliers=multipliers)
        result = self.result(reached, stats["return_status"], iterations)
        return result._replace(bound_multipliers=pull)

    def accepts(self, at: Instance, pull: Array, tol: float) -> bool:
        """Whether IPOPT finds nothing to do at a point. `pull` has the bounds' multipliers."""
        return bool(self._run(at, Settings(tol, 0, _CHECK), pull)[1]["return_status"] == SOLVED)

    def _run(
        self, at: Instance, settings: Settings, pull: Array
    ) -> tuple[list[Array], dict[str, Any]]:
        given = at.guess, self._data(at.numbers), *at.bounds, *at.row_bounds, pull, at.multipliers
        verbose, stats = log.isEnabledFor(logging.DEBUG), dict[str, Any]()

        def run() -> tuple[list[Array], dict[str, Any]]:
            return call(self._ipopt(settings, verbose), *given, stats=stats), stats

        shown = dict(settings.options).get("print_level")  # as the user has asked
        return run() if shown else silenced(run, log.debug if verbose else None)()


def _ordering(width: int) -> int:
    """METIS crashes on Apple silicon before CasADi 3.8 (github.com/casadi/casadi/issues/4374).

    MUMPS's automatic choice is no way out, as it takes METIS for large programs.
    """
    apple_silicon = (platform.system(), platform.machine()) == ("Darwin", "arm64")
    mended = tuple(map(int, ca.__version__.split(".")[:2])) >= (3, 8)
    return _METIS if width > _WIDE and (mended or not apple_silicon) else _AMD


def usual_options(settings: Settings) -> dict[str, Any]:
    """Those of `nlpsol`, for a program that CasADi is to differentiate by itself."""
    options = _options(settings, 0, verbose=False)
    return {"ipopt": options["ipopt"], "print_time": False, "detect_simple_bounds": False}


def refusal(options: Options) -> str | None:
    """What IPOPT says against a user's options, on a program of one unknown."""
    x, said = ca.SX.sym("x"), list[str]()
    given = {"ipopt": {"print_level": 1, "sb": "yes"} | dict(options), "print_time": False}

    def status() -> str:
        solver = ca.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, given)
        solver(x0=0)
        return solver.stats()["return_status"]

    try:
        invalid = silenced(status, said.append)() == "Invalid_Option"
    except (RuntimeError, NotImplementedError) as error:
        return (
            " ".join(said).split(". ")[0].strip() or str(error).splitlines()[-1].split(": ", 1)[-1]
        )
    if invalid:
        return "it cannot use that value here, as when a linear solver's library is not installed"
    return None


def _options(settings: Settings, width: int, verbose: bool) -> dict[str, Any]:
    ipopt: dict[str, Any] = {
        "print_level": _ITERATION_TABLE if verbose else 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt must not change results
        "tol": settings.tol,
        "acceptable_tol": settings.acceptable,
        "acceptable_iter": ACCEPTABLE_STEPS,
        "dual_inf_tol": 1e6,  # multipliers are large where the controls have little sensitivity
        "max_iter": settings.iterations,
        "mu_min": settings.tol / 100,
        "nlp_scaling_method": "none",
        "bound_relax_factor": 1e-13,
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_pivot_order": _ordering(width),
        "mumps_mem_percent": 100,
        "min_refinement_steps": 0,
        "mu_strategy": "adaptive",
    }
    return {
        "ipopt": ipopt | dict(settings.options),
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
