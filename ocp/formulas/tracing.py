"""Python function to `Formula`: call it once on CasADi symbols, and record the graph."""

from __future__ import annotations

import functools
import inspect
import keyword
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import suggest
from ocp.formulas.formula import AGGREGATES, ARITY, CODES, Formula, FormulaError, Step
from ocp.formulas.lags import delayed_name
from ocp.formulas.symbol import Symbol, scalar

_OPERATIONS = {
    **{getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")},
    **{code: name for name, code in CODES.items()},
    ca.OP_CONSTPOW: "^",
}

# By its symbol's hash: an aggregate, its inside, and the symbol, which must stay alive.
Marks = dict[int, tuple[str, ca.SX, ca.SX]]
# Arguments that are arrays: of numbers, or of names, for which the function is given symbols.
Arrays = Mapping[str, Any]


class _Name(Symbol):
    """A name of the model. Called, as in `I(t - tau)`, it gives its value at that time."""

    __slots__ = ()

    def __call__(self, time: Any) -> Symbol:
        return _symbol(delayed_name(self.expression.name(), _record(scalar(time), {})))


class _Family(np.ndarray):
    """An array of names, which may be called like one. Arithmetic gives plain arrays."""

    def __call__(self, time: Any) -> Any:
        return np.frompyfunc(lambda name, at: name(at), 2, 1)(np.asarray(self), time)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]


@functools.lru_cache(maxsize=20_000)
def _symbol(name: str) -> Symbol:
    # Shared, because a large model asks for all of its names in each `**names` function.
    return _Name(ca.SX.sym(name))


def trace(
    function: Callable[..., Any] | ca.SX, names: Collection[str], arrays: Arrays | None = None
) -> Formula:
    """Record `function`, whose arguments are named after the model's `names`.

    An argument with a default keeps it, as in `lambda S, k=k: ...`. `**rest` receives every other
    name. `lambda_` stands for `lambda`. `integral`, `initial`, `final` and `peak` are functions.
    A CasADi expression is recorded as it is, and its symbols stand for the names that they bear.
    """
    marks: Marks = {}
    with _tracing():
        if isinstance(function, ca.SX):
            return _record(scalar(function), marks)
        return _record(scalar(_call(function, names, arrays or {}, marks)), marks)


def trace_array(
    function: Callable[..., Any], names: Collection[str], arrays: Arrays, shape: tuple[int, ...]
) -> list[Formula]:
    """Record a function that gives an array of this shape, or one value for all its elements."""
    marks: Marks = {}
    with _tracing():
        result = _call(function, names, arrays, marks)
        if not isinstance(result, np.ndarray | list | tuple):
            return [_record(scalar(result), marks)] * math.prod(shape)
        result = np.array(result, dtype=object)
        if result.shape != shape:
            raise FormulaError(
                f"the function gives an array of shape {result.shape}. Give one of shape {shape}."
            )
        return [_record(scalar(element), marks) for element in result.flat]


@contextmanager
def _tracing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # CasADi 3.8 warns about NumPy's functions on symbols; on scalars nothing changes.
            warnings.filterwarnings("ignore", r"\s*casadi", FutureWarning)
            warnings.filterwarnings("ignore", "Implicit conversion of symbolic", RuntimeWarning)
            yield
    except FormulaError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[-1][:200]
        raise FormulaError(
            f"the function failed on symbols ({type(error).__name__}: {cause}). Use NumPy's or "
            "CasADi's functions, casadi.if_else in place of `if`, and one comparison at a time."
        ) from error


def refuse_late_binding(first: FunctionType, second: FunctionType) -> None:
    """Refuse two functions from one loop that both see the loop's variable at its last value."""
    code, cells = second.__code__, second.__closure__ or ()
    if (
        first is second
        or first.__code__ is not code
        or second.__defaults__
        or second.__kwdefaults__
    ):
        return
    if any(a is not b for a, b in zip(first.__closure__ or (), cells, strict=True)):
        return
    seen = inspect.getclosurevars(second)
    shared = {**seen.globals, **seen.nonlocals}
    if counters := [n for n, value in shared.items() if isinstance(value, str | int | np.integer)]:
        raise FormulaError(
            "this function and an earlier one were made in a loop, and both see the last value "
            f"of {' and '.join(counters)}. Bind the loop's variable, as in `lambda S, "
            f"{counters[0]}={counters[0]}: ...`; if they are meant to be equal, pass one function."
        )


def _call(
    function: Callable[..., Any], names: Collection[str], arrays: Arrays, marks: Marks
) -> Any:
    def mark(kind: str, *operands: Any) -> Symbol:
        if len(operands) != ARITY[kind]:
            raise FormulaError(f"{kind}(...) takes {ARITY[kind]} argument(s), not {len(operands)}.")
        symbol = ca.SX.sym(kind)
        marks[symbol.element_hash()] = (kind, ca.vcat([*map(scalar, operands)]), symbol)
        return Symbol(symbol)

    def argument(name: str) -> Any:
        if name.endswith("_") and keyword.iskeyword(name[:-1]) and name not in names:
            name = name[:-1]
        if name in names or name == "t":
            return _symbol(name)
        if name in arrays:
            if arrays[name].dtype.kind != "U":
                return arrays[name]
            return np.frompyfunc(_symbol, 1, 1)(arrays[name]).view(_Family)
        if name in AGGREGATES:
            return functools.partial(mark, name)
        remedy = suggest(name, [*arrays, *names, "t", *AGGREGATES])
        raise FormulaError(f"the function's argument '{name}' is not a name of the model. {remedy}")

    if isinstance(function, ca.Function):
        return function(*(scalar(argument(name)) for name in function.name_in()))
    positional: list[Any] = []
    keywords: dict[str, Any] = {}
    wanted = inspect.signature(function).parameters
    for name, p in wanted.items():
        if p.kind is p.VAR_KEYWORD:
            keywords |= {n: argument(n) for n in ("t", *AGGREGATES, *arrays) if n not in wanted}
            keywords |= {n: _symbol(n) for n in names if n not in wanted}
        elif p.kind is p.VAR_POSITIONAL:
            continue
        elif p.default is p.empty and p.kind is p.POSITIONAL_ONLY:
            positional.append(argument(name))
        elif p.default is p.empty:
            keywords[name] = argument(name)
        elif (name in names or name in arrays or name == "t") and name not in getattr(
            function, "keywords", ()
        ):
            raise FormulaError(
                f"the argument '{name}' has a default, which would hide the model's '{name}'. "
                "Remove the default, or rename the argument."
            )
    return function(*positional, **keywords)


def _record(root: ca.SX, marks: Marks) -> Formula:
    steps: list[Step] = []
    position: dict[int, int] = {}

    def emit(*step: object) -> int:
        steps.append(step)
        return len(steps) - 1

    pending = [root]
    while pending:
        node = pending[-1]
        key = node.element_hash()
        if key in position:
            pending.pop()
            continue
        if node.op() in (ca.OP_CALL, -1):  # -1 is one output of a call
            raise FormulaError(
                "the function calls a CasADi interpolant, integrator, solver or callback, which "
                "a saved model cannot hold. For a table use numpy.interp or casadi.pw_const."
            )
        operands = ca.vertsplit(marks[key][1]) if key in marks else []
        operands = operands or [node.dep(i) for i in range(node.n_dep())]
        waiting = [operand for operand in operands if operand.element_hash() not in position]
        if waiting:
            pending += waiting
            continue
        pending.pop()
        found = [position[operand.element_hash()] for operand in operands]
        position[key] = emit(marks[key][0], *found) if key in marks else _step(node, found, emit)
    return Formula(tuple(steps))


def _step(node: ca.SX, operands: list[int], emit: Callable[..., int]) -> int:
    if node.is_symbolic():
        return emit("name", node.name())
    if node.is_constant():
        if float(node) != float(node):
            raise FormulaError(
                "the function gives NaN on symbols, as the `math` module does. "
                "Use NumPy's or CasADi's functions."
            )
        return emit("number", float(node))
    kind = _OPERATIONS[node.op()]
    match kind:
        case "sq":
            return emit("^", operands[0], emit("number", 2.0))
        case "twice":
            return emit("*", emit("number", 2.0), operands[0])
        case "inv":
            return emit("/", emit("number", 1.0), operands[0])
        case "not":
            return emit("if", operands[0], emit("number", 0.0), emit("number", 1.0))
        case "or":
            one = emit("number", 1.0)
            return emit("if", operands[0], one, emit("if", operands[1], one, emit("number", 0.0)))
        case "copysign":
            size, negative = emit("abs", operands[0]), emit("<", operands[1], emit("number", 0.0))
            return emit("if", negative, emit("neg", size), size)
        case "if_else_zero":
            return emit("if", *operands, emit("number", 0.0))
        case "hypot":
            return emit("sqrt", emit("+", *[emit("*", i, i) for i in operands]))
    if kind not in ARITY:
        raise FormulaError(
            f"the function uses CasADi's '{kind}', which a saved model cannot hold. "
            "Write it with arithmetic, elementary functions and casadi.if_else."
        )
    return emit(kind, *operands)
