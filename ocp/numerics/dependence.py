"""The graph of which rate depends on which state: its strong components, and its colourings.

Parts of one colour do not depend on each other, so one evaluation of the rates can try a change in
all of them. That keeps the work on many groups in proportion to their number.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array


class Dependence(NamedTuple):
    """Among `size` states, the rate of `rows[k]` depends on `columns[k]`."""

    size: int
    rows: Array
    columns: Array

    @classmethod
    def of(cls, rates: ca.SX, symbols: ca.SX, states: Array) -> Dependence:
        """`states` has the state that each of the symbols stands for."""
        rows, columns = ca.jacobian_sparsity(rates, symbols).get_triplet()
        return cls(rates.numel(), np.array(rows, dtype=int), states[np.array(columns, dtype=int)])

    def among(self, kept: Array) -> Dependence:
        """Without the links of the states that are not `kept`."""
        links = kept[self.rows] & kept[self.columns]
        return Dependence(self.size, self.rows[links], self.columns[links])

    def components(self) -> Array:
        """For each state, the number of its strongly connected component."""
        own = np.arange(self.size)
        rows, columns = (np.append(side, own).tolist() for side in (self.rows, self.columns))
        number, order, starts = ca.Sparsity.triplet(self.size, self.size, rows, columns).scc()
        own[order] = np.repeat(np.arange(number), np.diff(starts))
        return own

    def colours(self, parts: Array) -> Array:
        """For each state, the colour of its part, by greedy colouring. Linked parts differ."""
        ends = parts[self.rows], parts[self.columns]
        later, earlier = np.maximum(*ends), np.minimum(*ends)
        order = np.argsort(later, kind="stable")
        starts = np.searchsorted(later[order], np.arange(parts.max() + 2)).tolist()
        neighbours = earlier[order].tolist()
        found: list[int] = []
        for part in range(len(starts) - 1):
            taken = {found[n] for n in neighbours[starts[part] : starts[part + 1]] if n != part}
            found.append(next(colour for colour in range(len(taken) + 1) if colour not in taken))
        return np.array(found)[parts]
