"""Every example in the manual runs, page by page, in an empty folder.

The worked examples are held to more. A `text` block is an excerpt of what was printed, and each
number in the prose is one from the page's blocks, rounded.
"""

import re

import pytest
from draw_gallery import NOTEBOOK, notebook
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from pages import FENCE, GALLERY, IMAGE, run_page, written
from support import ROOT

WORKED = [*sorted(GALLERY.glob("*.md")), ROOT / "docs" / "from-matlab.md"]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
LONG = ("next-monday", "two-diseases", "triggers")  # worked examples that run with the slow tests

WORD = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|\w+|\S")
QUOTED = re.compile(r"(?<![\w.])(\d+(?:,\d{3})*(?:\.\d+)?)(%?)")
DRIFT = 2e-3  # of a printed number: the time of a junction moves so much with the mesh


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def same(shown, printed):
    try:
        return float(printed) == pytest.approx(float(shown), rel=DRIFT)
    except ValueError:
        return shown == printed


def not_printed(excerpt, output):
    """The lines of an excerpt, or their parts between dots, that the output lacks in that order."""
    printed, lacking = WORD.findall(output), []
    for piece in re.split(r"\n|\.\.\.", excerpt):
        words = WORD.findall(piece)
        starts = range(len(printed) - len(words) + 1)
        found = next((i for i in starts if all(map(same, words, printed[i:]))), None)
        if found is None:
            lacking.append(piece)
        else:
            printed = printed[found + len(words) :]
    return lacking


def unfounded(text):
    """The numbers in the prose that no number in a block rounds to."""
    words = WORD.findall(" ".join(block for _, _, block in FENCE.findall(text)))
    known = [abs(float(word)) for word in words if re.match(r"-?\d", word)]
    prose = re.sub(r"`.*?`|\$.*?\$|\]\(.*?\)", "", FENCE.sub("", text))

    def founded(number, percent):
        whole, _, decimals = number.replace(",", "").partition(".")
        zeros = len(whole[2:]) - len(whole[2:].rstrip("0"))  # the first two digits always count
        unit = 10.0 ** (-len(decimals) or zeros)
        values = known + [100 * value for value in known if percent]
        return any(abs(value - float(f"{whole}.{decimals}")) <= unit / 2 for value in values)

    return ["".join(quoted) for quoted in QUOTED.findall(prose) if not founded(*quoted)]


@each([page for page in PAGES if page not in WORKED])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@each([pytest.param(p, marks=[pytest.mark.slow] * (p.stem in LONG)) for p in WORKED])
def test_a_worked_example_gives_the_output_and_the_figures_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Figures are made but written empty, since to render them takes as long as the solves.
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: (tmp_path / path).touch())
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
    for excerpt, output in run_page(page):
        assert not_printed(excerpt, output) == [], output
    for link in IMAGE.findall(page.read_text(encoding="utf-8")):
        assert written(link).is_file()


@each(WORKED)
def test_a_worked_example_quotes_only_its_own_numbers(page):
    assert unfounded(page.read_text(encoding="utf-8")) == []


def test_a_stale_output_or_number_is_noticed():
    output = "Objective  1.23456 (optimal)\nVerdict: agree"
    assert not_printed("Objective 1.2346 ...\nVerdict: agree", output) == []
    assert not_printed("Objective 1.24\nVerdict: disagree", output) == [
        "Objective 1.24",
        "Verdict: disagree",
    ]
    page = "```text\n0.478 646126 140\n```\nBy 48%, not 47%; 646,000, not 640,000; 140, not 100."
    assert unfounded(page) == ["47%", "640,000", "100"]


def test_the_notebook_is_its_page():
    assert NOTEBOOK.read_text(encoding="utf-8") == notebook(), "Run tests/draw_gallery.py"


@each(PAGES)
def test_the_links_lead_somewhere(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
