"""The report on hosts and vectors has what a paper prints."""

import re

import pytest

import ocp

VECTORS = ocp.Problem(
    time={"end": 50},
    parameters={
        "Lambda_h": {"value": 40, "source": "Census & survey"},
        "mu_h": "1/(65*365)",
        "b": 0.3,
        "mu_v": 0.1,
        "weight": 3,
    },
    states={"S_h": 9e5, "I_h": 100, "S_v": 2e6, "I_v": 5e4},
    controls={"u": [0, 0.9]},
    flows={"-> S_h": "Lambda_h", "S_h ->": "mu_h*S_h", "I_h ->": "(mu_h + 0.1)*I_h"}
    | {"S_h -> I_h": "(1 - u)*b*S_h*I_v/(S_h + I_h)", "S_v -> I_v": "(1 - u)*b*S_v*I_h/(S_h + I_h)"}
    | {"-> S_v": 2e5, "S_v ->": "mu_v*S_v", "I_v ->": "mu_v*I_v"},
    epidemic={"infected": ["I_h", "I_v"]},
)


@pytest.mark.usefixtures("unrendered")
def test_the_latex_has_symbols_sources_matrices_the_bifurcation_and_the_prcc(tmp_path):
    written = ocp.report(VECTORS, tmp_path, prcc=12, tol=1e-4)
    tables, equations = ((tmp_path / f"latex/{n}.tex").read_text() for n in ("tables", "equations"))
    assert r"{$\Lambda_{h}$} & {40} & {Census \& survey}" in tables
    assert r"4.21496 \times 10^{-5}" in tables
    assert not re.findall(r".{0,50}(?:\\_[hv]|\de-0)", tables)
    assert "PRCC of R0" in tables
    assert "weight" not in tables.partition("PRCC of R0")[2].partition("What was drawn")[0]
    assert all(part in equations for part in (r"\begin{pmatrix}", r"\mathbf{b}", r"\max"))
    assert r"\left|" not in equations
    assert "figures/bifurcation.png" in written.files
    assert "Infected (I_h)" in written.findings


def test_a_dashed_arrow_runs_from_each_infectious_state_to_the_other_population():
    (ax,) = ocp.plot(VECTORS).axes
    assert [line.get_linestyle() for line in ax.lines] == ["--", "--"]
    assert not ocp.plot(ocp.load("education")).axes[0].lines
