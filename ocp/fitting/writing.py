"""A problem as a model file: the text that it was read from, with only the changes made since."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import tomlkit

from ocp.errors import ModelError
from ocp.files import PathLike
from ocp.model.catalogue import load_text
from ocp.model.entry import Entry
from ocp.model.groups.sources import relocated
from ocp.model.problem import Problem
from ocp.model.reading.toml import as_toml
from ocp.model.tables import NAMING
from ocp.named import normal_name


def check_target(path: PathLike, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if os.path.isdir(path):
        raise ModelError(f"{path} is a folder. Give the name of a file, such as fitted.toml.")
    if os.path.lexists(path) and not overwrite:
        raise ModelError(
            f"{path} exists already. Choose another name, or replace it with --force "
            "(in Python, overwrite=True)."
        )


def model_text(problem: Problem, comment: str, path: PathLike) -> str:
    """TOML that loads to `problem` from `path`, under a first line with `comment`."""
    text, file = problem.origin.text, problem.origin.file
    edited = _edited(problem, text, file) if text else tomlkit.dumps(problem.tables.to_data())
    edited = f"# {''.join(c if c.isprintable() else ' ' for c in comment)}\n{edited}"
    if load_text(edited, file).tables.to_data() != problem.tables.to_data():
        raise ModelError(
            f"{file}: the fitted values cannot be written into this file's layout. "
            "Copy them into it by hand."
        )
    return relocated(edited, file, path)


def _edited(problem: Problem, text: str, file: str) -> str:
    document, old, new = tomlkit.parse(as_toml(text, file)), load_text(text, file), problem
    for name in ("time", *NAMING, "constraints"):
        before, after = (
            p.tables.time.settable if name == "time" else getattr(p.tables, name)
            for p in (old, new)
        )
        for key, entry in after.items():
            if before.get(key) != entry:
                spelt = next((k for k in document if normal_name(k).lower() == name), name)
                if spelt not in document:
                    document[spelt] = tomlkit.table()
                _put(document[spelt], key, entry)
    return tomlkit.dumps(document)


def _put(table: Any, name: str, entry: Entry) -> None:
    key = next((key for key in table if normal_name(key) == name), name)
    data = entry.to_data()
    if not isinstance(data, Mapping) or "steps" in data:
        if not _has_lines(table.get(key)):
            table[key] = _inline(data)
            return
        data = {"value" if entry.range is None else "range": data}
    if not _has_lines(table.get(key)):
        table[key] = _inline(data)
        return
    # An entry that has lines of its own keeps them, and their comments.
    for part, value in data.items():
        if table[key].get(part) != value:
            table[key][part] = _inline(value)
    for part in set(table[key]) - set(data):
        del table[key][part]


def _has_lines(item: Any) -> bool:
    return isinstance(item, Mapping) and not isinstance(item, tomlkit.items.InlineTable)


def _inline(data: Any) -> Any:
    if not isinstance(data, Mapping):
        return data
    parts = (f"{key} = {tomlkit.item(_inline(value)).as_string()}" for key, value in data.items())
    return tomlkit.value(f"{{ {', '.join(parts)} }}")
