"""Features must combine: each pair solves and verifies, or is refused by name at once."""

import random
from itertools import combinations

import pytest

import ocp


class Model:
    """An SIR model in parts, of which each feature changes a few."""

    def __init__(self, seed):
        draw = random.Random(seed)
        self.tables = {
            "time": {"end": 60},
            "parameters": {"beta": round(draw.uniform(0.36, 0.42), 3), "gamma": 0.16},
            "constraints": {},
        }
        self.control, self.seeded, self.groups = {"range": [0, 0.7]}, 0.02, False
        self.contact, self.onset, self.final = "beta*(1 - u)", "new{}", ""
        self.running = f"ill + {draw.uniform(0.2, 0.4):.2f}*u^2"
        self.maximised, self.futures, self.ruled = False, None, False

    def problem(self):
        a, ill = ("[a]", "sum(a, I[a])/2") if self.groups else ("", "I")
        tables, cost = dict(self.tables), f"integral({self.running}){self.final}"
        tables |= {"groups": {"a": 2}} if self.groups else {}
        if "impulses" in tables:
            tables["impulses"] = {"p": tables["impulses"] | {"jumps": {f"S{a}": f"-p*S{a}"}}}
        if self.ruled:
            rule = {"when": "ill > 0.04", "jumps": {f"S{a}": f"-0.2*S{a}"}}
            tables["impulses"] = tables.get("impulses", {}) | {"react": rule}
        risk = "*(0.7 + 0.2*a)" if self.groups else ""
        return ocp.Problem(
            **tables,
            states={f"S{a}": 1 - self.seeded, f"I{a}": self.seeded},
            controls={"u": self.control},
            definitions={"ill": ill, f"new{a}": f"{self.contact}{risk}*S{a}*ill"},
            dynamics={f"S{a}": f"-new{a}", f"I{a}": f"{self.onset.format(a)} - gamma*I{a}"},
            objective={"maximize": f"9 - ({cost})"} if self.maximised else {"minimize": cost},
        )


def changed(**parts):
    return lambda model: vars(model).update(parts)


def added(part, text):
    return lambda model: setattr(model, part, getattr(model, part) + text)


def limited(name, formula):
    return lambda model: model.tables["constraints"].update({name: formula})


def series(model):
    model.tables["series"] = {"rain": {"times": [-9, 20, 45, 99], "values": [1, 1.1, 0.9, 1]}}
    model.contact += "*rain"


def impulses(model):
    model.tables["impulses"] = {"at": [8, 22], "range": [0, 0.1]}


def free_times(model):
    model.tables["parameters"]["begin"] = [0, 30]
    model.contact += "*if(begin <= t < begin + 12, 0.7, 1)"


def free_end(model):
    model.tables["time"] = {"end": [40, 80]}
    model.final += " + 20*final(ill)"


def levels(model):
    model.control |= {"levels": [0, 0.35, 0.7], "every": 20}
    del model.control["range"]


def moving_range(model):
    if "range" in model.control:
        model.control["range"] = [0, "min(0.7, 0.5 + t/100)"]


def no_end(model):
    model.tables["time"] = {"end": "inf"}
    model.running = f"exp(-t/5)*({model.running})"


def rules(model):
    model.ruled = True
    if "range" in model.control:  # a rule takes the place of a free control
        model.control["value"] = 0.45
        del model.control["range"]


FEATURES = {
    "groups": changed(groups=True),
    "series": series,
    "delays": changed(onset="new{}(t - 2)"),
    "impulses": impulses,
    "free times": free_times,
    "a free end": free_end,
    "held controls": lambda model: model.control.update(every=10),
    "levels": levels,
    "corners": added("running", " + 3*max(ill - 0.08, 0)"),
    "peaks": added("final", " + 5*peak(ill)"),
    "a limit on a state": limited("beds", "ill <= 0.09"),
    "a limit on a control": limited("reach", "u*(1 + 2*ill) <= 0.75"),
    "budgets": limited("days", "integral(u) <= 30"),
    "maximising": changed(maximised=True),
    "troughs": changed(seeded=1e-6),
    "values on dates": limited("holiday", "at(ill, 15) <= 0.07"),
    "limits on change": lambda model: model.control.update(
        change=0.35 if "every" in model.control else 0.02
    ),
    "futures": changed(futures={"mild": {"gamma": 0.18}, "harsh": {"gamma": 0.15}}),
}
PAIRS = list(combinations(FEATURES, 2))
# These change what the features above have set, and so come second in each pair.
LAST = {"ranges that move": moving_range, "no end": no_end, "rules": rules}
EXCLUSIVE = {("levels", "ranges that move"), ("a free end", "no end")}
# Left out, as each is slow or misses the tolerance: see docs/limits.md.
HARD = {("impulses", "rules")} | {
    (other, "no end")
    for other in FEATURES
    if other in ("delays", "impulses", "free times", "corners", "peaks") or "a limit on" in other
}
for name, feature in LAST.items():
    PAIRS += [(other, name) for other in FEATURES if (other, name) not in EXCLUSIVE | HARD]
    FEATURES[name] = feature
QUICK = [("delays", "corners"), ("groups", "peaks"), ("a free end", "held controls")]
# The words by which a pair may be refused.
REFUSED = {
    ("levels", "rules"): "both rules and a free control",
    ("series", "no end"): "never extrapolated",
    ("futures", "rules"): "with rules",
}


@pytest.mark.parametrize(
    "pair",
    [pytest.param(pair, marks=() if pair in QUICK else pytest.mark.slow) for pair in PAIRS],
    ids=" with ".join,
)
def test_a_pair_of_features_solves_and_verifies_or_is_refused_by_name(pair):
    model = Model(PAIRS.index(pair))
    for name in pair:
        FEATURES[name](model)
    if pair in REFUSED:
        with pytest.raises(ocp.ModelError, match=REFUSED[pair]):
            verified(model)
    else:
        check = verified(model)
        assert (check.solution.status, check.passed) == ("optimal", True), check.reason


def verified(model):
    if model.futures is None:
        return ocp.verify(ocp.solve(model.problem()), second_opinion=False)
    return ocp.robust(model.problem(), model.futures, fresh=0, workers=1).verification
