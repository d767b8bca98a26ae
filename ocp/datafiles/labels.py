"""What the labels of rows, and the headers of columns, say about the numbers beside them."""

from __future__ import annotations

import re

from ocp.datafiles.time_names import plain

# These patterns match the words of `plain`: in lower case, and without accents or punctuation.
_TOTAL = (
    r"totals?|totale|totaal|sum|summe|suma|somme|gesamt(?:ergebnis|summe)?|insgesamt|subtotals?"
)
_WHOLE = r"grand|sub|overall|row|column|national|general|generale|geral|population|pop|of|all|ages?"
_EVERYONE = (
    r"all(?: ages?| age groups| groups| persons| people| regions| areas)?|allages|overall"
    r"|alle|tous|tous ages|ensemble|todos|todas"
)
_LABELS = (
    r"\w*id|\w*code\w*|fips|zip|ags|key|label|ages?|\w*group|band|class|stratum|patch|site|zone"
    r"|region|county|district|province|state|country|municipality|commune|ward|tract|area"
)
_NOT_LABELS = r"covid|paid|valid|invalid|mean|median|average|population|people|size|km2?|per|cases"
_NOTES = r"notes?|comments?|remarks?|sources?|references?|refs?|description|footnotes?|units?"
# The two sides of a matrix in long form. A pair of words counts only if none before it is there.
_DIRECTIONS = (
    (r"from", r"to"),
    (
        r"participants?|part|respondents?|ego|contactor|origins?|orig|source|residence|home|row|i",
        r"destinations?|dest|target|work|workplace|column|col|j",
    ),
    (r"", r"contacts?|contacted|con?tactee|cnt|alter"),
)
# In the brackets after a header.
_SCALE = re.compile(
    r"%|‰|\bper ?cent|\bpct\b|\b(?:thousand|million|billion)s?\b|\b(?:mn|bn|mio)\b"
    r"|(?<!\d)(?:1[, ]?)?000|\b(?:per|x) ?10|[$£€] ?[km]\b|\b[km] ?[$£€]"
)
_OTHER_MEANING = re.compile(r"\b(?:not|non|lost|saved|cumulat\w*|log\d*|ln|change|inverse)\b")


def is_total(label: str) -> bool:
    """Whether the label is that of a row which adds up the others: "Grand Total", "All ages"."""
    words = plain(label)
    if re.fullmatch(_EVERYONE, words):
        return True
    return mentions_total(label) and all(
        re.fullmatch(f"{_TOTAL}|{_WHOLE}", word) for word in words.split()
    )


def mentions_total(label: str) -> bool:
    """True of "Kenya Total", but also of "Total immunity", so the numbers have to decide."""
    return _has(_TOTAL, label)


def as_code(label: str) -> str:
    """A code as a spreadsheet leaves it: 06001 and 6001.0 are both 6001. Other text is kept."""
    digits = re.fullmatch(r"0*([0-9]+?)(?:\.0+)?", label) if len(label) < 100 else None
    return digits[1] if digits else label


def names_labels(header: str) -> bool:
    """Whether the header says that the numbers below it are codes, as `geoid` and `age` do."""
    return _has(_LABELS, header) and not _has(_NOT_LABELS, header)


def names_notes(header: str) -> bool:
    """Whether the header says that its column holds remarks."""
    return _has(_NOTES, header)


def direction(header: str) -> int:
    """-1 for the side from which a matrix counts, as `participant` is; 1 for the other; else 0."""
    for start, finish in _DIRECTIONS:
        if sign := _has(finish, header) - _has(start, header):
            return sign
    return 0


def bracket(header: str) -> str:
    """What stands in brackets at the end of a header, in lower case."""
    found = re.search(r"\(([^()]*)\)$|\[([^\[\]]*)\]$", header[-200:])
    return (found[1] or found[2] or "").casefold() if found else ""


def changes_the_numbers(header: str) -> bool:
    """Whether the header's bracket gives a scale, or makes the column another quantity."""
    return bool(_SCALE.search(bracket(header)) or _OTHER_MEANING.search(bracket(header)))


def _has(pattern: str, text: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in plain(text).split())
