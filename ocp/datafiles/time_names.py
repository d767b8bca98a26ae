"""What a header says about time, in English, French, German, Spanish and Portuguese."""

from __future__ import annotations

import re
import unicodedata

_SPELLINGS = {
    "hour": "hour hours",
    "day": "day days jour jours tag tage día días dia dias",
    "week": "week weeks wk epiweek semaine woche semana",
    "month": "month months mois monat mes mês",
    "year": "year years yr yrs année annee jahr año ano",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
LETTERS = {"h": "hour", "d": "day", "w": "week", "y": "year"}
TIME_NAMES = ("t", "time", "times", "date", "dates", "datetime", "datum", "fecha", *UNITS)

# These match the words of `plain`. German joins its words, and so do programmers.
_WEEK = r"\w*(?:week|woche)(?:no|nr|num|number|nummer|iso)?|\w*wk|weeks|semaines?|semanas?"
_WEEK += r"|kw|mw|se|sem|ew|woy|\w*yw"
_YEAR = r"\w*(?:year|jahr)|\w*yr|annee|an|ano|anio"
_QUALIFIER = r"epi\w*|mmwr|cdc|iso|8601|calend\w+|report\w*|notific\w+|num\w*|no?|nr|of|the|de|la"
_START = r"start|begin|commenc|debut|\bini|anfang"


def plain(header: str) -> str:
    """Words in lower case and without accents: "AñoEpi_2" gives "ano epi 2"."""
    letters = (
        c for c in unicodedata.normalize("NFKD", header[:200]) if not unicodedata.combining(c)
    )
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", "".join(letters))
    return " ".join(re.findall(r"[^\W_]+", parted.casefold()))


def _has(pattern: str, header: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in plain(header).split())


def names_week(header: str) -> bool:
    """Whether the header speaks of a week, as `year_week` and `Meldewoche` do."""
    return _has(_WEEK, header)


def names_only_week(header: str) -> bool:
    """Whether it speaks of nothing else: true of `MMWR week`, but not of `Cases this week`."""
    known = f"{_WEEK}|{_YEAR}|{_QUALIFIER}"
    return names_week(header) and all(re.fullmatch(known, word) for word in plain(header).split())


def names_year(header: str) -> bool:
    """Whether the header speaks of a year."""
    return _has(_YEAR, header)


def names_month(header: str) -> bool:
    """Whether the header speaks of a month."""
    return _has(r"\w*(?:month|monat)s?|mois|mes", header)


def names_start(header: str) -> bool:
    """Whether the header says that its dates open their periods, as `week_start` does."""
    return bool(re.search(_START, plain(header)))


def names_end(header: str) -> bool:
    """Whether the header says that its dates close their periods, as `Week ending` does."""
    ending = r"(?:week|month|period|year)?end(?:ing|ed|s|e|date|ingdate)|(?:month|period|year)?end"
    ending += "|fin|fim"
    return _has(ending, header) or plain(header) in ("w e", "week to", "date to", "to date")


def names_rate(header: str) -> bool:
    """Whether a unit of time in the header only says how often, as in `cases per day`."""
    return _has(r"per|pro|par|por", header)


def calendar_named(text: str) -> str | None:
    """The calendar of weeks that the text names outright, if it names just one."""
    named = {"iso": _has(r"iso(?:8601|week\w*|year\w*|yw|wk)?|\w+weekiso", text)}
    named["mmwr"] = _has(r"mmwr\w*|cdc(?:week|year)?", text)
    found = [calendar for calendar, is_named in named.items() if is_named]
    return found[0] if len(found) == 1 else None


def calendar_implied(header: str) -> str | None:
    """The calendar that usually goes with a header, though some agencies use it for the other."""
    if _has(r"epi(?:week|wk|year|demiologic\w*)?|se|ew", header):
        return "mmwr"
    return "iso" if _has(r"\w*woche|kw|mw", header) else None
