import math
from math import exp

import pytest
from pytest import approx
from sbml_files import Sbml, decay

import ocp

LEVELS = pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)], ids=str)


@LEVELS
@pytest.mark.parametrize(
    "given, as_amount, start",
    [
        ("initialAmount", False, 1.5),
        ("initialAmount", True, 6),
        ("initialConcentration", False, 6),
        ("initialConcentration", True, 24),
    ],
)
def test_a_law_changes_the_amount_whatever_the_name_means(tmp_path, level, given, as_amount, start):
    sbml = Sbml(*level, size=4).species("A", hasOnlySubstanceUnits=as_amount, **{given: 6})
    found = sbml.reaction("loss", {"A": 1}, {}, "A").at(tmp_path, 2)
    assert found["A"] == approx(start * exp(-2 if as_amount else -2 / 4))


@LEVELS
def test_stoichiometry_boundaries_and_local_parameters(tmp_path, level):
    sbml = Sbml(*level, k=100, make_k=7).compartment("outside", 5)
    sbml.species("X", initialConcentration=2, boundaryCondition=True)
    sbml.species("A", initialConcentration=0, compartment="outside")
    sbml.species("B", initialConcentration=1)
    sbml.reaction("make", {"X": 1, "B": 1}, {"A": 2.5, "B": 3}, "k*X + make_k", k=0.5)
    found = sbml.at(tmp_path, 2)
    assert [found[n] for n in ("X", "A", "B", "make")] == approx([2, 8, 33, 8])


def test_stoichiometry_may_be_a_formula(tmp_path):
    old = Sbml(2, 4).species("A", initialAmount=0).reaction("make", {}, {"A": "2*time"}, "1")
    new = Sbml().species("A", initialAmount=0).reaction("make", {}, {"A": "n"}, "1")
    assert old.at(tmp_path, 3)["A"] == approx(9)
    assert new.rule("n", "2*time").at(tmp_path, 3)["A"] == approx(9)


def test_a_species_conversion_factor_overrides_the_models(tmp_path):
    sbml = Sbml(usual=3, own=5).species("A", initialAmount=0)
    sbml.species("B", initialAmount=0, conversionFactor="own").model.setConversionFactor("usual")
    found = sbml.reaction("make", {}, {"A": 1, "B": 1}, "1").at(tmp_path, 1)
    assert (found["A"], found["B"]) == approx((3, 5))


@pytest.mark.parametrize("grow", [("rate", "2"), ("rule", "2 + 2*time")])
def test_a_growing_compartment_dilutes(tmp_path, grow):
    sbml = Sbml(size=2).species("A", initialConcentration=3).species("C", initialConcentration=3)
    sbml.species("B", initialAmount=8, boundaryCondition=True).rate("C", "1")
    getattr(sbml, grow[0])("cell", grow[1]).reaction("make", {}, {"A": 1}, "1")
    found = sbml.at(tmp_path, 3)
    assert [found[n] for n in "ABC"] == approx([9 / 8, 1, 6])


def test_initial_assignments_use_the_values_at_the_start(tmp_path):
    sbml = decay(total=None, first=99).species("B", initialAmount=99)
    sbml.rule("total", "A + B + time").initial("B", "2*A").initial("first", "total")
    assert sbml.rate("B", "first").at(tmp_path, 1)["B"] == approx(15)
    assert sbml.at(tmp_path, 1, A_0=1)["B"] == approx(5)


def test_a_rule_in_constants_follows_the_values_set(tmp_path):
    sbml = decay(life=4).rule("k", "1/life")
    assert "k" in sbml.load(tmp_path).parameters
    assert sbml.at(tmp_path, 2, life=2)["A"] == approx(3 * exp(-1))


def test_names_that_mean_something_here_keep_the_files_meaning(tmp_path):
    sbml = Sbml(t=2, t_=3, end=5, peak=7, sum=1, x=0, **{"lambda": 11, "if": 13})
    sbml.function("f", "lambda(t, x, t - x)").rate(
        "x", "f(t, t_) + end*peak*sum + lambda*if + time"
    )
    assert sbml.at(tmp_path, 2)["x"] == approx(2 * (-1 + 35 + 143) + 2)


@pytest.mark.parametrize(
    "formula, value",
    [
        ("a - (b - a) - -b", 4),
        ("a/(b*a)/(a/b)", 0.5),
        ("-a^2 + (-a)^2*b + a^-b + (a^b)^a + a^b^a", 8 + 1 / 8 + 64 + 512),
        ("a*-b - (a + b)*a", -16),
        ("log10(1000) + log(a, 8) + ln(exponentiale)", 7),
        ("root(b, 27) + sqrt(8*a) + abs(-a)", 9),
        ("floor(b/a) + ceil(b/a) + quotient(-7, a) + 10*rem(-7, a)", -10),
        ("min(a, 10, 100) + max(1, a, b)", 5),
        ("piecewise(1, a > b, 2, a < b, 3) + piecewise(10, a < b, NaN)", 12),
        ("xor(a < b, a > 0) + 2*(a > b || b > 0) + 4*!(a < b && b < 0) + 8*lt(1, a, b)", 14),
        ("and(a, b) + 2*not(a) + 4*implies(a > b, false) + 8*or(a, b)", 13),
        ("sec(a) + coth(a) + arccot(a)", 1 / math.cos(2) + 1 / math.tanh(2) + math.atan(0.5)),
        ("arcsinh(a) + arcsech(1/b) + arccoth(a)", math.asinh(2) + math.acosh(3) + math.atanh(0.5)),
        ("arcsinh(-3e7)", math.asinh(-3e7)),
        ("1e12*(arcsinh(a*1e-12) + arctanh(b*1e-12))", 5),
        ("pi + 1.5e-3 + avogadro/1e23", math.pi + 0.0015 + 6.02214179),
        (" + ".join(["a"] * 1500), 3000),
    ],
    ids=lambda item: str(item)[:20],
)
def test_formulas_keep_their_values(tmp_path, formula, value):
    problem = decay(a=2, b=3, y=None).rule("y", formula).load(tmp_path)
    assert problem.numbers.parameters["y"] == approx(value, rel=1e-13)


@pytest.mark.parametrize(("level", "version", "start"), [(3, 1, 0.01), (2, 4, 10)])
def test_a_compartment_with_no_dimensions_has_a_size_in_level_3(tmp_path, level, version, start):
    sbml = Sbml(level, version, size=1000).species("I", initialAmount=10)
    sbml.model.getCompartment(0).setSpatialDimensions(0)
    sbml.reaction("r", {"I": 1}, {}, f"I*{1 / start}")
    assert sbml.at(tmp_path, 1)["I"] == approx(start * math.exp(-0.1))


def test_a_constraint_is_kept(tmp_path):
    problem = decay().other("Constraint", "0 < A && A <= 5").load(tmp_path)
    assert [str(entry) for entry in problem.tables.constraints.values()] == ["0 <= A", "A <= 5"]


def fast():
    sbml = decay(version=1)
    sbml.model.getReaction(0).setFast(True)
    return sbml


def doubling():
    sbml = decay(y=None).function("f0", "lambda(x, x + 1)")
    for i in range(1, 40):
        sbml.function(f"f{i}", f"lambda(x, f{i - 1}(x)/f{i - 1}(2*x))")
    return sbml.rule("y", "f39(A)")


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: decay().other("AlgebraicRule", "A - k"), "algebraic rule: algebraic rules are"),
        (fast, "reaction 'loss': fast reactions"),
        (lambda: decay().reaction("r", {"A": 1}, {}, None), "reaction 'r': there is no kinetic"),
        (lambda: decay(y=0).rule("y", "rateOf(A)"), "rule for 'y': the function 'rateOf'"),
        (lambda: decay(y=0).rule("y", "factorial(A)"), "'factorial' is not supported"),
        (lambda: decay(y=0).rule("y", "z"), "'z' is not defined"),
        (lambda: decay(y=0).function("f", "lambda(x, f(x))").rule("y", "f(1)"), "calls itself"),
        (
            lambda: decay(y=0).function("f", "lambda(x, NaN)").rule("y", "f(1)"),
            "'f' has no formula",
        ),
        (lambda: decay(y=0, z=0).rule("y", "z").rule("z", "y"), "circular"),
        (lambda: decay(y=0, z=0).initial("y", "z").initial("z", "y"), "circular"),
        (lambda: decay(y=None, z=0).rate("z", "y"), "parameter 'y': it has no finite value"),
        (lambda: decay().rate("A", "1"), "species 'A': reactions change it"),
        (lambda: Sbml(k=1), "nothing to simulate"),
        (doubling, "limit of 100,000 terms"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, build, message):
    with pytest.raises(ocp.ModelError, match=message):
        build().load(tmp_path)
