"""A solution's values at chosen times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.files import PathLike, write_csv
from ocp.named import Named

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Samples(Mapping[str, Any]):
    """Values by name: arrays shaped like `t`, or floats if `t` is one time.

    As a mapping it holds `t`, the states, the controls, the definitions, and `lambda_X` for the
    costate of X.
    """

    t: Any
    states: Named[Any]
    controls: Named[Any]
    definitions: Named[Any]
    costates: Named[Any]

    def _columns(self) -> Named[Any]:
        columns = {"t": self.t, **self.states, **self.controls, **self.definitions}
        for state, values in self.costates.items():
            name = f"lambda_{state}"
            columns[f"costate of {state}" if name in columns else name] = values
        return Named(columns)

    def __getitem__(self, name: str) -> Any:
        return self._columns()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns())

    def __len__(self) -> int:
        return len(self._columns())

    def to_pandas(self) -> pandas.DataFrame:
        """A column for each name, indexed by time."""
        import pandas

        columns = {name: np.atleast_1d(values) for name, values in self._columns().items()}
        return pandas.DataFrame(columns).set_index("t")

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each time."""
        columns = self._columns()
        write_csv(path, list(columns), np.column_stack(list(columns.values())).tolist())

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=8, linewidth=200):
            lines = [f"  {name:<12} {np.asarray(v)}" for name, v in self._columns().items()]
        return "\n".join(["Samples", *lines])
