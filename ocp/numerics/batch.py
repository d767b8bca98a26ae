"""Calling CasADi functions on NumPy arrays without copying them.

Converting an array to a `DM` and back costs more than evaluating a small model on it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from threading import get_ident
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.numerics.cache import remembered

Array = NDArray[Any]

# Building a map costs more than evaluating it, so points go in groups of a fixed size: the larger
# where there are very many. A function of more instructions than `_LONG` gains nothing from a map.
_GROUPS, _LONG = (20, 200), 2000
_WORTH_SHARING = 100  # entries of an argument; a shorter one is quicker to copy to every point


def call(
    function: ca.Function, *arguments: Any, stats: dict[str, Any] | None = None
) -> list[Array]:
    """Evaluate `function` on the nonzeros of its inputs, and return those of its outputs.

    A solver's statistics are added to `stats`.
    """
    sizes = _sizes(function)
    buffer, run = function.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=float).reshape(-1) for argument in arguments]
    outputs = [np.empty(size) for size in sizes[1]]
    for i, values in enumerate(inputs):
        if values.size != sizes[0][i]:
            raise ValueError(f"input {i} of {function.name()} has the wrong size, {values.size}")
        if values.size:
            buffer.set_arg(i, values.data)
    for i, values in enumerate(outputs):
        if values.size:
            buffer.set_res(i, values.data)
    run()
    if stats is not None:
        stats.update(buffer.stats())
    elif buffer.ret():
        raise RuntimeError(f"{function.name()} failed")
    return outputs


@remembered
def _sizes(function: ca.Function) -> tuple[list[int], list[int]]:
    """Of the inputs and the outputs. Asking CasADi at each call shows in profiles."""
    inputs, outputs = range(function.n_in()), range(function.n_out())
    return [function.nnz_in(i) for i in inputs], [function.nnz_out(i) for i in outputs]


class Batch:
    """A function of one point, evaluated at many.

    The first argument has one entry or row for each point. Any other may be 1-D, and is then the
    same at every point. Each result has shape (points, size); a matrix is flattened by columns.
    """

    def __init__(self, name: str, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        # Each argument of a CasADi function costs time, so the short ones travel as one.
        sizes = [symbols.numel() for symbols in inputs]
        self._long = [i for i, size in enumerate(sizes) if i and size > _WORTH_SHARING]
        short = [i for i in range(len(sizes)) if i not in self._long]
        self._short = list(zip(short, _slices([sizes[i] for i in short]), strict=True))
        self._results = _slices([out.numel() for out in outputs])
        given = [ca.vvcat([inputs[i] for i in short]), *(inputs[i] for i in self._long)]
        self.function = ca.Function(name, given, [ca.densify(ca.vvcat(list(outputs)))])

    def __call__(self, *arguments: Any) -> list[Array]:
        count = len(arguments[0])
        rows = np.empty((count, self._short[-1][1].stop))
        for i, part in self._short:
            values = np.asarray(arguments[i])
            shape = (count, part.stop - part.start)
            rows[:, part] = values.reshape(shape if values.ndim > 1 or not i else shape[1])
        found = evaluate_each(self.function, rows, *[arguments[i] for i in self._long])
        return [np.ascontiguousarray(found[:, part]) for part in self._results]


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def evaluate_each(function: ca.Function, *arguments: Any) -> Array:
    """The nonzeros of a function's one output, a row for each point.

    An argument has a row for each point, as the first must, or is 1-D and the same at all.
    """
    arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    count, shared = len(arrays[0]), tuple([array.ndim < 2 for array in arrays])
    wanted = _GROUPS[count >= _GROUPS[0] * _GROUPS[1] // 4] if count >= _GROUPS[0] else 1
    buffer, run, group, sizes, width = _prepared(function, wanted, shared, get_ident())
    results = np.empty((count, width))
    if not results.size:
        return results
    moving = []
    for i, array in enumerate(arrays):
        if array.size != (sizes[i] if shared[i] else sizes[i] * count):
            raise ValueError(f"input {i} of {function.name()} has the wrong shape, {array.shape}")
        if sizes[i] and shared[i]:
            buffer.set_arg(i, array.data)
        elif sizes[i]:
            moving.append((i, array.data))
    rows = results.data
    for first in (*range(0, count - group, group), count - group):  # the last group may overlap
        for i, values in moving:
            buffer.set_arg(i, values[first:])
        buffer.set_res(0, rows[first:])
        run()
    return results


class _Prepared(NamedTuple):
    """A function of `group` points, ready to run. `sizes` and `width` are those of one point."""

    buffer: Any
    run: Callable[[], None]
    group: int
    sizes: list[int]
    width: int


@remembered
def _prepared(
    function: ca.Function, group: int, shared: tuple[bool, ...], thread: int
) -> _Prepared:
    """For so many points at once; or for one, if it is long. Threads cannot share a buffer."""
    sizes, (width,) = _sizes(function)
    group = 1 if function.n_instructions() > _LONG else group
    if group > 1:
        function = function.map(group, list(shared)) if any(shared) else function.map(group)
    buffer, run = function.buffer()
    return _Prepared(buffer, run, group, sizes, width)


def cleaned(values: Array) -> Array:
    """NumPy's `nan_to_num`, which is slow even where it has nothing to do."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def column(items: Any) -> ca.SX:
    """Stack SX scalars or columns into a column, which may be empty."""
    items = list(items)
    return ca.vcat(items) if items else ca.SX(0, 1)


def used(expression: ca.SX, symbols: ca.SX) -> NDArray[np.bool_]:
    """For each row of `expression`, whether any of `symbols` appears in it, even in a condition."""
    rows = np.zeros(expression.numel(), dtype=bool)
    if symbols.numel() and expression.numel():
        rows[ca.jacobian_sparsity(expression, symbols).row()] = True
    return rows


def frozen(values: Any) -> Array:
    """A copy that cannot be written to."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def merged(*arrays: Any) -> Array:
    """The sorted, distinct values. NumPy's `union1d` imports `numpy.ma`, which slows start-up."""
    values = np.sort(np.concatenate(arrays, axis=None))
    return np.asarray(values[np.diff(values, prepend=np.nan) != 0])
