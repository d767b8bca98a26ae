"""Small models whose thresholds and equilibria are known in closed form."""

import ocp


def model(parameters, states, dynamics, new, infected=None, epidemic=None, **tables):
    """A problem whose infected states are, unless given, those that `new` names."""
    epidemic = {"infected": list(infected or new), "new_infections": new, **(epidemic or {})}
    given = {"parameters": parameters, "states": states, "dynamics": dynamics}
    return ocp.Problem(**{"time": {"end": 100}, "epidemic": epidemic} | given | tables)


def seir(**values):
    """With births, a counter of cases, distancing u and vaccination v."""
    return model(
        {"Lambda": 20, "mu": 0.02, "beta": 0.6, "sigma": 0.25, "gamma": 0.2} | values,
        {"S": 990, "E": 0, "I": 10, "R": 0, "cases": 0},
        {
            "S": "Lambda - incidence - (mu + v)*S",
            "E": "incidence - (sigma + mu)*E",
            "I": "sigma*E - (gamma + mu)*I",
            "R": "gamma*I + v*S - mu*R",
            "cases": "incidence",
        },
        {"E": "incidence"},
        ["E", "I"],
        definitions={"incidence": "(1 - u)*beta*S*I/(S + E + I + R)"},
        controls={"u": [0, 0.9], "v": [0, 0.01]},
    )


def sir(incidence="beta*S*I", removal="gamma*I", arrivals="0", epidemic=None, **values):
    """With births, in fractions of the disease-free population."""
    return model(
        {"beta": 0.5, "gamma": 0.2, "mu": 0.05} | values,
        {"S": 0.9, "I": 0.1, "R": 0},
        {
            "S": f"mu - {incidence} - mu*S",
            "I": f"{arrivals} + {incidence} - ({removal}) - mu*I",
            "R": f"{removal} - mu*R",
        },
        {"I": incidence},
        epidemic=epidemic,
    )


def closed_sirs(waning=0.05):
    """A thousand people, with no births or deaths."""
    return model(
        {"beta": 0.0005, "gamma": 0.2, "omega": waning},
        {"S": 900, "I": 40, "R": 60},
        {"S": "omega*R - beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I - omega*R"},
        {"I": "beta*S*I"},
    )


def two_strains(first=0.6, second=0.4):
    """Each strain's own R0 is four times its transmission rate."""
    return model(
        {"b1": first, "b2": second, "gamma": 0.2, "mu": 0.05},
        {"S": 0.9, "I1": 0.05, "I2": 0.05},
        {
            "S": "mu - (b1*I1 + b2*I2 + mu)*S",
            "I1": "b1*S*I1 - (gamma + mu)*I1",
            "I2": "b2*S*I2 - (gamma + mu)*I2",
        },
        {"I1": "b1*S*I1", "I2": "b2*S*I2"},
    )


def ross_macdonald(**values):
    """Infected fractions of people and of mosquitoes; the susceptible are not states."""
    return model(
        {"m": 10, "a": 0.3, "b": 0.1, "c": 0.2, "r": 0.05, "g": 0.1} | values,
        {"x": 0.01, "y": 0},
        {"x": "m*a*b*y*(1 - x) - r*x", "y": "a*c*x*(1 - y) - g*y"},
        {"x": "m*a*b*y*(1 - x)", "y": "a*c*x*(1 - y)"},
    )


def cholera(**values):
    """Infection from water, with rates that span ten decades."""
    return model(
        {"H": 1e4, "n": 1e-4, "a": 1, "K": 1e6, "r": 0.2, "e": 10, "d": 0.33} | values,
        {"S": "H - 1", "I": 1, "B": 0},
        {"S": "n*(H - S) - a*S*B/(K + B)", "I": "a*S*B/(K + B) - r*I", "B": "e*I - d*B"},
        {"I": "a*S*B/(K + B)"},
        ["I", "B"],
    )


def virus(**values):
    """Target cells that grow logistically, infected cells and free virus."""
    return model(
        {"s": 10, "d": 0.02, "r": 0.03, "M": 1500, "k": 2.4e-5, "delta": 0.24, "N": 500, "c": 2.4}
        | values,
        {"T": 800, "Y": 0, "V": 1e-3},
        {"T": "s - d*T + r*T*(1 - T/M) - k*V*T", "Y": "k*V*T - delta*Y", "V": "N*delta*Y - c*V"},
        {"Y": "k*V*T"},
        ["Y", "V"],
    )


def far_equilibria():
    """Infection raises the carrying capacity, so the endemic states dwarf the disease-free one."""
    return model(
        {"beta": 0.5},
        {"S": 1, "I": 0.1},
        {"S": "(S + 3*I)*(1 - S/(1 + 4*I)) - beta*S*I", "I": "beta*S*I - I - 0.1*I^2"},
        {"I": "beta*S*I"},
    )
