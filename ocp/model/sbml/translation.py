"""An SBML file as the text of a model file."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

from ocp.errors import ModelError
from ocp.model.sbml.document import read_document
from ocp.model.sbml.timetable import Timetable

DEFAULT_END = 100  # SBML states no horizon
_SECONDS = {"minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}
_NEXT_STEPS = """\
# To make this a control problem, use a control in a rate above, and add:
# [controls]
# u = [0, 1]
# [objective]
# minimize = "integral({state} + u^2)"
"""


class Translation(NamedTuple):
    """The `text` of a model file, and the `timetable` that says for which values it holds."""

    text: str
    timetable: Timetable


def is_xml(text: str) -> bool:
    """Whether a file's text is XML. No model file starts like it."""
    return text.lstrip().startswith("<")


def translate(text: str, file: str) -> Translation:
    """The model file that says what the SBML says. Errors name `file`."""
    document = read_document(text, file)
    from ocp.model.sbml.tables import model_tables  # needs libSBML, which is now known to be there

    model = document.getModel()
    tables, timetable = model_tables(model, file)
    if not tables["states"]:
        raise ModelError(
            f"{file}: no reaction or rate rule changes anything, so there is nothing to simulate. "
            "Give a model of differential equations."
        )
    time = {"end": {"value": DEFAULT_END, "assumed": True}}
    source = f"SBML Level {document.getLevel()} Version {document.getVersion()}"
    head = {
        "title": model.getName() or model.getId(),
        "source": f"{source} {model.getId()}".strip(),
    }
    blocks = [_lines(head), f"[time]\n{_lines(time | _time_unit(model))}"]
    blocks += [f"[{table}]\n{_lines(entries)}" for table, entries in tables.items() if entries]
    blocks.append(_NEXT_STEPS.format(state=next(iter(tables["states"]))))
    return Translation("\n".join(blocks), timetable)


def _time_unit(model: Any) -> dict[str, Any]:
    """Seconds are left out: they are the default, which few authors change."""
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1 or not definition.getUnit(0).isSecond():
        return {}
    unit = definition.getUnit(0)
    for word, seconds in _SECONDS.items():
        # A year has 365 days or a little more.
        if unit.getScale() == 0 and math.isclose(unit.getMultiplier(), seconds, rel_tol=1e-3):
            return {"unit": word}
    return {}


def _lines(entries: dict[str, Any]) -> str:
    return "".join(f"{key} = {_toml(value)}\n" for key, value in entries.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        value = "".join(c if c.isprintable() else " " for c in value)
    return json.dumps(value, ensure_ascii=False).removesuffix(".0")
