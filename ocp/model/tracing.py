"""Python function to `Formula`: call it once on CasADi symbols, and record the graph."""

from __future__ import annotations

import inspect
import keyword
import warnings
from collections.abc import Callable, Collection
from typing import Any

import casadi as ca

from ocp.errors import suggest
from ocp.model.formula import AGGREGATES, ARITY, CODES, Formula, FormulaError, Step

_OPERATIONS = {
    **{getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")},
    **{code: name for name, code in CODES.items()},
    ca.OP_CONSTPOW: "^",
}


def trace(function: Callable[..., Any], names: Collection[str]) -> Formula:
    """Record `function`, whose arguments are named after the model's `names`.

    An argument with a default keeps it, as in `lambda S, k=k: ...`. `**rest` receives every other
    name. `lambda_` stands for `lambda`. `integral`, `initial`, `final` and `peak` are functions.
    """
    marks: dict[int, tuple[str, ca.SX, ca.SX]] = {}

    def aggregate(kind: str) -> Callable[[Any], ca.SX]:
        def mark(inner: Any) -> ca.SX:
            symbol = ca.SX.sym(kind)
            marks[symbol.element_hash()] = (kind, ca.SX(inner), symbol)
            return symbol

        return mark

    def argument(name: str) -> Any:
        if name.endswith("_") and keyword.iskeyword(name[:-1]) and name not in names:
            name = name[:-1]
        if name in names or name == "t":
            return ca.SX.sym(name)
        if name in AGGREGATES:
            return aggregate(name)
        raise FormulaError(
            f"the function's argument '{name}' is not a name of the model. {suggest(name, names)}"
        )

    try:
        wanted = inspect.signature(function).parameters.values()
        plain = [p for p in wanted if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        arguments = {p.name: argument(p.name) for p in plain if p.default is p.empty}
        if any(p.kind is p.VAR_KEYWORD for p in wanted):
            taken = {p.name for p in plain}
            arguments |= {name: argument(name) for name in ("t", *names) if name not in taken}
        with warnings.catch_warnings():
            # CasADi 3.8 warns about NumPy's functions on symbols; on scalars nothing changes.
            warnings.filterwarnings("ignore", r"\s*casadi", FutureWarning)
            result = function(**arguments)
        result = ca.SX(result.item() if hasattr(result, "item") else result)
    except FormulaError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[-1][:200]
        raise FormulaError(
            f"the function failed on symbols ({type(error).__name__}: {cause}). Use NumPy's or "
            "CasADi's functions, casadi.if_else in place of `if`, and one comparison at a time."
        ) from error
    if not result.is_scalar():
        raise FormulaError(f"the function returns {result.numel()} values. Return one.")
    return _record(ca.densify(result), marks)


def _record(root: ca.SX, marks: dict[int, tuple[str, ca.SX, ca.SX]]) -> Formula:
    steps: list[Step] = []
    position: dict[int, int] = {}

    def emit(*step: object) -> int:
        steps.append(step)
        return len(steps) - 1

    pending = [root]
    while pending:
        node = pending[-1]
        key = node.element_hash()
        operands = [marks[key][1]] if key in marks else [node.dep(i) for i in range(node.n_dep())]
        waiting = [operand for operand in operands if operand.element_hash() not in position]
        if waiting:
            pending += waiting
            continue
        pending.pop()
        if key not in position:
            found = [position[operand.element_hash()] for operand in operands]
            position[key] = (
                emit(marks[key][0], *found) if key in marks else _step(node, found, emit)
            )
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
            return emit("if", operands[0], emit("number", 1.0), operands[1])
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
