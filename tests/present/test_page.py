"""The report's page and its LaTeX, for a model whose every text is markup."""

import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import ocp
from ocp.present.report.web import mathml
from ocp.symbolic.printing.lettering import letters

NASTY = r"""<script>document.title="x"</script> </style><img src=a> $5 & 100% \end{document} #_^~"""
PROBE = """<script>onload = () => document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    title: page.title,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth),
    stacked: [...page.querySelectorAll("mfrac")].map(({children: [top, bottom]}) =>
      top.getBoundingClientRect().y < bottom.getBoundingClientRect().y),
  })))</script>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    problem = ocp.Problem(
        title=NASTY,
        source=NASTY,
        time={"end": 10, "unit": r"$\x<b>"},
        parameters={"β": {"value": 0.9, "label": NASTY, "unit": "%", "assumed": True}}
        | {f"p{i}": i for i in range(45)},  # a table of more than one page
        states={"I_a_": {"value": 0.1, "label": NASTY, "unit": "$"}},
        controls={"u": {"range": [0, 0.8], "label": NASTY}},
        dynamics={"I_a_": "(1 - u)*β*I_a_*(1 - I_a_) - I_a_*if(t < 20, 0.3, 0.4)"},
        objective={"minimize": "integral(I_a_ + u^2)"},
        constraints={"cap": "I_a_ <= 0.9"},
        economics={"burden": {"value": "integral(I_a_)", "label": NASTY}},
        strategies={r"[<b>$%\]": ["u"]},
    )
    return ocp.report(problem, tmp_path_factory.mktemp("report"), tol=1e-4)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.ids, self.texts = set(), [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]
        self.ids += [f"#{value}" for key, value in attributes if key == "id"]

    def handle_data(self, data):
        self.texts.append(data)


def test_users_text_stays_text_and_every_formula_is_typeset(report):
    page = Page(report.page)
    assert not page.tags & {"script", "b", "code"}
    assert {"math", "mfrac", "msub"} <= page.tags
    assert page.texts.count(NASTY) == 6  # the tab, the heading, the source and three labels


def test_the_page_needs_nothing_outside_itself(report):
    page = Page(report.page)
    assert [address for address in page.addresses if not address.startswith("data:")] == page.ids
    assert not re.search(r"url\(|@import", "".join(page.texts))


def test_no_page_shows_tex(report):
    texts = [text for text in Page(report.page).texts if not any(c in text for c in "$%")]
    assert not [text for text in texts if "\\" in text]


@pytest.mark.parametrize("label", ["<5", "65+ & über", "a_b {c} 5%", "≥ 80", "北", "x^2~\\"])
def test_a_label_and_a_wrapped_brace_show_as_they_were_typed(label):
    markup = mathml(r"\min\Bigl\{" + letters(["S"])[f"S[{label}]"] + r"\mathrm{a\_b}\biggr\}")
    shown = html.unescape(re.sub("<[^>]*>", "", markup.partition(">")[2]))
    assert shown.replace("\N{NO-BREAK SPACE}", " ") == f"min{{S{label}a_b}}"


def test_a_relation_survives_in_mathml():
    assert "<mo>&lt;</mo>" in mathml("x < 1")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_it_wide_and_narrow(report, tmp_path):
    source = html.escape(report.page.read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width="{w}" srcdoc="{source}"></iframe>' for w in (1280, 340))
    probe = tmp_path / "probe.html"
    probe.write_text(f'<!DOCTYPE html><meta charset="utf-8">{frames}{PROBE}', encoding="utf-8")
    command = ["chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", probe.as_uri()]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300).stdout
    wide, narrow = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    for seen in (wide, narrow):
        assert (seen["title"], seen["overflow"]) == (NASTY, 0)
        assert len(seen["images"]) == sum(name.endswith(".png") for name in report.files)
        assert min(seen["images"]) > 300
        assert set(seen["stacked"]) == {True}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_whole_and_in_parts(report):
    folder = report.page.parent / "latex"
    text = (folder / "report.tex").read_text(encoding="utf-8")
    assert text.count(r"\end{document}") == 1
    parts = text.replace(r"\end{document}", r"\input{equations}\input{tables}\end{document}")
    (folder / "all.tex").write_text(parts, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stdout[-1500:]
    assert rb"Overfull \hbox" not in done.stdout
