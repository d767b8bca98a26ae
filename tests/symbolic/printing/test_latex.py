import shutil
import subprocess

import pytest
from auditing.claims import PAPERS, derived

from ocp.symbolic.printing.lettering import letter, letters, prose


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", [*PAPERS, "16 states", "awkward", "free", "shuttle_reentry"])
@pytest.mark.slow
def test_the_document_compiles_and_no_line_is_too_wide(name, tmp_path):
    (tmp_path / "system.tex").write_text(derived(name).latex, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "system.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0, result.stdout[-1000:]
    assert "Overfull" not in result.stdout


def test_each_line_of_a_broken_equation_is_valid_by_itself():
    lines = derived("shuttle_reentry").controls["alpha"].lines
    assert len(lines) > 1
    assert all(line.count(r"\left") == line.count(r"\right") for line in lines)


def test_no_fraction_stands_inside_another():
    law = derived("case_detection").controls["eta"].line
    assert r"\frac{1}{C_{3}} \left(" in law


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta1", r"\beta_{1}"),
        ("βh", r"\beta_{h}"),
        ("Lambda", r"\Lambda"),
        ("lambda_S1", r"\lambda_{S_{1}}"),
        ("u1max", r"u_{1,\mathrm{max}}"),
        ("mud", r"\mathrm{mud}"),
    ],
)
def test_names_get_greek_letters_and_subscripts(name, latex):
    assert letter(name) == latex


def test_two_names_never_look_alike():
    assert len(set(letters(["S1", "S_1", "beta", "β"]).values())) == 4


def test_a_title_stays_text():
    assert prose(r"\input{x} 5% & $") == r"\textbackslash{}input\{x\} 5\% \& \$"


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        ("per 10⁵", r"per 10\textsuperscript{5}"),
        ("day⁻¹", r"day\textsuperscript{-}\textsuperscript{1}"),
        ("CO₂", r"CO\textsubscript{2}"),
        ("1½ doses", r"1\,1/2 doses"),
        ("µg/㎡", r"$\mu$g/m\textsuperscript{2}"),
        ("ﬁt ±5 °C", r"fit $\pm$5 $^\circ$C"),
        ("e\u0301", r"\'{e}"),
        ("1①", "1[U+2460]"),
        ("ｘ％", r"x\%"),
    ],
)
def test_a_label_keeps_its_meaning(label, latex):
    assert prose(label) == latex


def test_no_character_outside_ascii_passes_for_a_plain_digit_or_escapes_its_escaping():
    for c in map(chr, range(0xA0, 0xFF00)):
        typeset = prose(c)
        assert typeset.isascii() and not typeset.isdigit(), c
        assert typeset.count("%") == typeset.count(r"\%"), c
