"""What `r0`, `equilibria` and `bifurcation` write, draw and refuse."""

import csv

import pytest
from epidemic import textbook
from support import CASES, case, run

import ocp

VACCINE = CASES / "backward_sis_vaccine.toml"


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_r0_writes_its_grid_and_the_effective_number(tmp_path):
    grid = ["--grid", "u1=0:0.01:2", "--grid", "u2=0:0.5:3"]
    found = run("r0", "south_africa", *grid, "--solve", "--out", tmp_path, "--json").json
    last = table(tmp_path / "r0_grid.csv")[-1]
    assert [float(last[key]) for key in ("u1", "u2", "r0")] == pytest.approx([0.01, 0.5, 0.6722955])
    assert len(table(tmp_path / "effective_r.csv")) == len(found["effective"]["t"])
    assert found["objective"]["indices"]["u1max"] < 0
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"r0", "r0_grid", "effective_r", "objective_indices"}


def test_equilibria_prints_and_writes_each_with_its_stability(tmp_path):
    result = run("equilibria", VACCINE, "--global", "--out", tmp_path)
    assert "Equilibrium 2: endemic, unstable" in result.out
    assert "not globally stable" in result.out
    stabilities = [row["stability"] for row in table(tmp_path / "equilibria.csv")]
    assert stabilities == ["stable", "unstable", "stable"]


def test_bifurcation_writes_the_branches_within_the_span(tmp_path):
    run("bifurcation", VACCINE, "--parameter", "beta", "--span", "2:5", "--out", tmp_path)
    rows = table(tmp_path / "bifurcation.csv")
    endemic = [float(row["beta"]) for row in rows if row["branch"] == "endemic 1"]
    assert (min(endemic), max(endemic)) == pytest.approx((2.8164486, 5))


def test_the_diagram_dashes_the_branch_between_the_threshold_and_the_fold():
    figure = ocp.plot(ocp.bifurcation(case("backward_sis_vaccine"), "beta"), against="r0")
    lines = [line for line in figure.axes[0].lines if line.get_label() == "Not stable"]
    (r0,) = [line.get_xdata() for line in lines if line.get_ydata().any()]
    assert (r0.min(), r0.max()) == pytest.approx((0.6337643, 1))


def test_a_grid_that_stays_on_one_side_of_one_still_shows_its_slope():
    grid = ocp.r0_grid(textbook.sir(), beta=[0.2, 0.201], gamma=[0.2, 0.201])
    red, _, blue, _ = ocp.plot(grid).axes[0].collections[0].get_facecolor().T
    assert (blue > red).all()
    assert red.max() - red.min() > 0.4


def test_the_bars_are_the_indices_by_size():
    bars = ocp.plot(ocp.r0(textbook.sir())).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([1, -0.8, -0.2])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("r0 --grid u1=0:1:3", "two different names"),
        ("r0 --grid u1=0:1 --grid d=0:1:3", "LOW:HIGH:N"),
        ("r0 --grid u1=0:1:2.5 --grid d=0:1:3", "whole number"),
        ("r0 --grid u1=1:1:3 --grid d=0:1:3", "spans nothing"),
        ("r0 --grid u1=0:1:1e9 --grid d=0:1:3", "limit"),
        ("r0 --set d=0", "no disease-free state"),
        ("equilibria --starts 0", "out of range"),
        ("equilibria --global --samples 0", "out of range"),
        ("bifurcation --parameter S", "Cannot vary 'S'"),
        ("bifurcation --parameter beta1 --span 1", "LOW:HIGH"),
    ],
)
def test_bad_input_exits_2_with_the_cause(arguments, cause):
    result = run(*arguments.split(), "south_africa")
    assert (result.code, result.out) == (2, "")
    assert cause in " ".join(result.err.split())


def test_r0_gives_the_indices_of_the_objective_under_a_delay(tmp_path):
    model = tmp_path / "latent.toml"
    model.write_text(
        """time = { end = 4 }
        states = { I = 0.1 }
        controls = { u = [0, 1] }
        dynamics = { I = "0.4*I(t - 1) - (0.2 + u)*I" }
        objective = { minimize = "integral(I + u^2)" }
        epidemic = { infected = ["I"], new_infections = { I = "0.4*I(t - 1)" } }"""
    )
    found = run("r0", model, "--solve", "--json").json
    assert found["r0"] == pytest.approx(2)
    assert 0 < found["objective"]["other_indices"]["I"] < 1  # the optimum is concave in it
