"""The other tools, each set up as an expert would: a simulated guess, scaling, a chosen mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import casadi as ca
import numpy as np
from plain import Plain

import ocp

_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 300, "mu_strategy": "adaptive"}


class Mesh(NamedTuple):
    intervals: int
    degree: int

    def __str__(self) -> str:
        return f"{self.intervals} × {self.degree}"


@dataclass(frozen=True)
class Head:
    """What is handed to a tool for nothing: a guess, and the size of everything."""

    t: np.ndarray
    x: np.ndarray  # (states, times)
    u: np.ndarray  # (controls,)
    x_size: np.ndarray
    u_size: np.ndarray
    objective_size: float

    def states_at(self, t: np.ndarray) -> np.ndarray:
        return np.array([np.interp(t, self.t, row) for row in self.x])


def head_start(problem: ocp.Problem, objective_size: float) -> Head:
    """A simulation with each control in the middle of its range."""
    lower, upper = problem.numbers.lower, problem.numbers.upper
    middle = (lower + upper) / 2
    run = ocp.simulate(problem.with_values(dict(zip(problem.controls, middle, strict=True))))
    x = np.array(list(run.states.values()))
    size = np.abs(x).max(axis=1)
    return Head(run.t.copy(), x, middle, np.where(size > 0, size, 1), upper - lower, objective_size)


def by_yapss(model: Plain, head: Head, mesh: Mesh) -> float:
    import yapss

    problem = yapss.Problem(name="model", nx=[len(head.x)], nu=[len(head.u)], nq=[1])

    def objective(arg):
        arg.objective = arg.phase[0].integral[0] + model.terminal(arg.phase[0].final_state)[0]

    def continuous(arg):
        phase = arg.phase[0]
        phase.dynamics[:] = model.rates([phase.time], phase.state, phase.control)
        phase.integrand[0] = model.running([phase.time], phase.state, phase.control)[0]

    problem.functions.objective, problem.functions.continuous = objective, continuous
    bounds, guess, scale = problem.bounds.phase[0], problem.guess.phase[0], problem.scale.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = model.start
    bounds.final_time.lower = bounds.final_time.upper = model.end
    bounds.initial_state.lower = bounds.initial_state.upper = model.initial
    bounds.control.lower, bounds.control.upper = model.lower, model.upper
    guess.time, guess.state = head.t, head.x
    guess.control = np.outer(head.u, np.ones_like(head.t))
    scale.state = scale.dynamics = head.x_size
    scale.control, scale.time = head.u_size, model.end - model.start
    scale.integral, problem.scale.objective = [head.objective_size], head.objective_size
    problem.mesh.phase[0].collocation_points = mesh.intervals * (mesh.degree,)
    problem.mesh.phase[0].fraction = mesh.intervals * (1 / mesh.intervals,)
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    for name, value in _IPOPT.items():
        setattr(problem.ipopt_options, name, value)
    return float(problem.solve().objective)


def _node(model: Plain) -> ca.Function:
    """(t, x, u) -> dx/dt and the running cost."""
    symbols = [ca.SX.sym("symbol", size) for size in (1, len(model.initial), len(model.lower))]
    outputs = [ca.vcat(model.rates(*symbols)), model.running(*symbols)[0]]
    return ca.Function("node", symbols, outputs)


def by_opti(model: Plain, head: Head, mesh: Mesh) -> float:
    """Radau collocation, vectorised over the nodes."""
    (count, degree), opti = mesh, ca.Opti()
    nodes = ca.collocation_points(degree, "radau")
    slopes, _, weights = (np.array(a) for a in ca.collocation_coeff(nodes))
    h = (model.end - model.start) / count
    t = model.start + h * np.append(0, np.add.outer(np.arange(count), nodes))
    node = _node(model).map(count * degree)

    x, u = opti.variable(len(head.x), len(t)), opti.variable(len(head.u), len(t) - 1)
    states, controls = ca.diag(head.x_size) @ x, ca.diag(head.u_size) @ u
    rates, running = node(t[None, 1:], states[:, 1:], controls)
    derivative = np.zeros((len(t), len(t) - 1))
    for first in range(0, count * degree, degree):
        derivative[first : first + degree + 1, first : first + degree] = slopes
    opti.subject_to(x @ ca.sparsify(ca.DM(derivative)) == ca.diag(h / head.x_size) @ rates)
    opti.subject_to(x[:, 0] == model.initial / head.x_size)
    for i, size in enumerate(head.u_size):
        opti.subject_to(opti.bounded(model.lower[i] / size, u[i, :], model.upper[i] / size))
    objective = h * running @ np.tile(weights, (count, 1)) + model.terminal(states[:, -1])[0]
    opti.minimize(objective / head.objective_size)
    opti.set_initial(x, head.states_at(t) / head.x_size[:, None])
    opti.set_initial(u, np.outer(head.u / head.u_size, np.ones(len(t) - 1)))
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, _IPOPT)
    return float(opti.solve().value(opti.f) * head.objective_size)


def by_rockit(model: Plain, head: Head, mesh: Mesh) -> float:
    """Its controls are piecewise linear here: steps would need a far finer mesh."""
    import rockit

    problem = rockit.Ocp(t0=model.start, T=model.end - model.start)
    x = problem.state(len(head.x), scale=ca.DM(head.x_size))
    u = problem.control(len(head.u), order=1, scale=ca.DM(head.u_size))
    node = _node(model)
    # rockit fails on a time that is passed to a function and not used there.
    timed = any(node.which_depends("i0", ["o0", "o1"], 1, False))
    rates, running = node(problem.t if timed else 0, x, u)
    problem.set_der(x, rates, scale=ca.DM(head.x_size))
    problem.subject_to((problem.at_t0(x) - model.initial) / head.x_size == 0)
    problem.subject_to(0 <= ((u - model.lower) / head.u_size <= 1))  # noqa: SIM300
    # Both as functions of time: rockit's handling of arrays fails on some meshes.
    for symbol, values in ((x, head.x), (u, np.outer(head.u, np.ones_like(head.t)))):
        guess = ca.interpolant("guess", "linear", [head.t], values.ravel("F"))
        problem.set_initial(symbol, guess(problem.t))
    objective = problem.integral(running) + model.terminal(problem.at_tf(x))[0]
    problem.add_objective(objective / head.objective_size)
    problem.method(rockit.DirectCollocation(N=mesh.intervals, degree=mesh.degree))
    problem.solver("ipopt", {"print_time": False, "ipopt": _IPOPT})
    return float(problem.solve().value(objective))


Tool = Callable[[Plain, Head, Mesh], float]


def installed() -> dict[str, Tool]:
    """The tools that can be imported."""
    tools = {"yapss": by_yapss, "casadi.Opti": by_opti, "rockit": by_rockit}
    return {name: tool for name, tool in tools.items() if find_spec(name.split(".")[0])}
