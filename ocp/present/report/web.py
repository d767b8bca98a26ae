"""The report as one HTML page, with its figures inside it and its equations as MathML."""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any
from xml.etree import ElementTree

import jinja2
from latex2mathml.converter import convert
from markupsafe import Markup

from ocp.formatting import printable
from ocp.present.report.content import Section
from ocp.present.report.symbols import Prose
from ocp.present.report.tables import printed
from ocp.results.blocks import Math
from ocp.symbolic.printing.lettering import prose

_WORDS = re.compile(r"\\text\{((?:\\.|[^{}]|\{(?:\\.|[^{}]|\{[^{}]*\})*\})*)\}")


def page(title: str, source: str, sections: Sequence[Section], images: Mapping[str, bytes]) -> str:
    """The page. `images` holds the PNG of each picture, by its name."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ocp.present.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    environment.filters.update(
        kind=lambda item: type(item).__name__,
        cell=printed,
        mathml=mathml,
        anchor=lambda words: re.sub(r"\W+", "-", words.lower()),
        base64=lambda data: Markup(base64.b64encode(data).decode()),
        pixels=lambda png: (int.from_bytes(png[16:20]), int.from_bytes(png[20:24])),
    )
    template = environment.get_template("page.html")
    return template.render(title=title, source=source, sections=sections, images=images)


def _shown(value: Any) -> Any:
    """What the template puts into the page."""
    if isinstance(value, Prose):
        return Markup().join(map(_shown, value.pieces))
    if isinstance(value, Math):
        return mathml(value.latex, display=False)
    return printable(value) if type(value) is str else value


def mathml(latex: str, display: bool = True) -> Markup:
    """One line of LaTeX as MathML, which browsers typeset with no script."""
    # The converter reads no command within text, so that is put back afterwards, as typed.
    words: list[str] = []

    def aside(match: re.Match[str]) -> str:
        words.append(_as_typed(match[1]))
        return f"\\text{{{len(words) - 1}}}"

    safe = _WORDS.sub(aside, latex).replace("<", r"\lt ").replace(">", r"\gt ")
    safe = re.sub(r"\\[Bb]igg?[lr]?(?![a-z])", "", safe)
    safe = safe.replace(r"\{", r"\lbrace ").replace(r"\}", r"\rbrace ")
    try:
        root = ElementTree.fromstring(convert(safe))
    except Exception:  # its errors share no base class
        return Markup("<code>{}</code>").format(latex)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        if element.tag == "mtext" and (element.text or "").isdecimal():
            element.text = words[int(element.text or 0)].replace(" ", "\N{NO-BREAK SPACE}")
        elif element.text == r"\_":
            element.text = "_"
    for row in root.iter("mrow"):
        # Browsers pad a bracket that may stretch, so only those around something tall may.
        if not any(part.tag in ("mfrac", "mtable") or part.text == "∫" for part in row.iter()):
            for fence in row.findall("mo[@stretchy='true']"):
                fence.set("stretchy", "false")
    root.attrib = {"displaystyle": str(display).lower(), "alttext": latex}
    return Markup(ElementTree.tostring(root, "unicode", method="html"))


def _as_typed(text: str) -> str:
    """The inverse of `prose`."""
    if "\\" in text:
        pattern, characters = _escapes()
        text = pattern.sub(lambda match: characters[match[0]], text)
    return re.sub(r"\[U\+([0-9A-F]{4,5})\]", lambda match: chr(int(match[1], 16)), text)


@cache
def _escapes() -> tuple[re.Pattern[str], dict[str, str]]:
    # Downwards, so that of the characters with one spelling the plainest stays.
    spelt = {prose(chr(code)): chr(code) for code in range(0x3400, 0x20, -1)}
    characters = {latex: character for latex, character in spelt.items() if "\\" in latex}
    longest_first = sorted(characters, key=len, reverse=True)
    return re.compile("|".join(map(re.escape, longest_first))), characters
