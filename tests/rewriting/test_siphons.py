"""Which sets of states stay empty once they are empty, and which of them need logarithms."""

import pytest
from harness import age_groups

import ocp
from ocp.optimality.troughs import foreseen_pools
from ocp.rewriting.siphons import siphons
from ocp.rewriting.standard import standard_form


def test_groups_have_one_siphon_of_all_their_infected_and_one_for_each_group_of_susceptibles():
    form = standard_form(age_groups(2))
    found = [{form.equations.states[i] for i in siphon} for siphon in siphons(form)]
    assert found == [{"S1"}, {"E1", "I1", "E2", "I2"}, {"S2"}]


def test_susceptibles_whom_a_vaccine_can_drain_for_good_get_no_logarithm():
    form = standard_form(age_groups(2).with_values(v2=[0, 5]))
    assert all(len(pool.members) > 1 for pool in foreseen_pools(form))


def test_the_work_on_independent_groups_grows_in_proportion(monkeypatch):
    def points_evaluated(count):
        problem = ocp.Problem(
            time={"end": 1},
            groups={"a": count},
            states={"E[a]": 0, "I[a]": 0.01, "cases": 0},
            dynamics={"E[a]": "I[a] - E[a]", "I[a]": "E[a] - 2*I[a]", "cases": "sum(a, E[a])"},
        )
        form, points = standard_form(problem), []
        rates = form.equations.rates
        monkeypatch.setattr(
            form.equations, "rates", lambda t, *rest: points.append(len(t)) or rates(t, *rest)
        )
        assert siphons(form) == tuple((a, count + a) for a in range(count))
        return sum(points)

    assert points_evaluated(200) == points_evaluated(3)


def test_the_siphons_follow_the_values_whatever_was_searched_before():
    problem = ocp.Problem(
        time={"end": 10},
        parameters={"imported": 0, "relapse": 0},
        states={"E": 0.1, "I": 0.1, "R": 1},
        dynamics={"E": "imported + I - E + relapse*R", "I": "E - 2*I", "R": "I - R"},
    )
    expected = {(0, 0): ((0, 1),), (0.5, 0): (), (0, 0.5): ((0, 1, 2),), (1e-9, 0): ((0, 1),)}
    for imported, relapse in [*expected, *reversed(expected)]:
        variant = problem.with_values(imported=imported, relapse=relapse)
        assert siphons(standard_form(variant)) == expected[imported, relapse]


def test_a_second_disease_is_found_although_it_shares_the_coinfected():
    problem = ocp.Problem(
        time={"end": 100},
        states={"S": 0.97, "A": 0.02, "B": 0.01, "AB": 0, "R": 0},
        definitions={"a": "0.3*(A + AB)", "b": "0.2*(B + AB)"},
        flows={
            **{"S -> A": "a*S", "S -> B": "b*S", "A -> AB": "b*A", "B -> AB": "a*B"},
            **{"AB -> A": "0.1*AB", "AB -> B": "0.1*AB", "A -> R": "0.1*A", "B -> R": "0.1*B"},
            "R -> S": "0.01*R",
        },
    )
    form = standard_form(problem)
    found = [{form.equations.states[i] for i in siphon} for siphon in siphons(form)]
    assert found == [{"A"}, {"B", "AB"}]


def with_imports(rate):
    new = f"(1 + 0.2*cos(t/58))*(1 - u)*0.32*S*I + {rate}*S"
    return ocp.Problem(
        time={"end": 720},
        states={"S": 0.9998, "I": 0.0002, "H": 0},
        controls={"u": [0, 0.75]},
        dynamics={"S": f"0.007*(1 - S - I) - ({new})", "I": f"{new} - I/6", "H": "I/3000 - H/10"},
        objective={"minimize": "integral(39*I + 300*H + u^2)"},
        constraints={"cap": "I <= 0.14"},
    )


def test_a_weak_link_makes_no_siphon_where_there_is_a_true_one():
    assert siphons(standard_form(with_imports(0))) == ((1,),)


@pytest.mark.parametrize("rate", [1e-7, 1e-6, 1e-5])
def test_imported_cases_still_leave_troughs_that_need_logarithms(rate):
    solution = ocp.solve(with_imports(rate))
    assert (1,) in [pool.members for pool in solution.trajectory.pools]
    assert ocp.verify(solution).verdict == "agree"
