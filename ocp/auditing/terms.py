"""A claim and the right formula, multiplied out and set against each other term by term."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy

from ocp.auditing.single_edits import Probe, Writer
from ocp.numerics.cache import remembered
from ocp.symbolic.calculus import substituted
from ocp.symbolic.conversion import symbol
from ocp.symbolic.gathering import by_flows, gathered
from ocp.symbolic.simplifying import multiplied_out, simplify, size
from ocp.symbolic.system import System

Terms = list[sympy.Expr]
# By the words that name a cause, the part of the right formula that it accounts for.
Causes = Mapping[str, sympy.Expr]

_MOST_TERMS = 120
_MOST_SENTENCES = 5


@dataclass(frozen=True)
class _Match:
    """What is left once equal terms have cancelled. `altered` is indexed by right/claimed."""

    flipped: bool
    altered: dict[sympy.Expr, Terms]
    missing: Terms
    extra: Terms
    opened: Callable[[sympy.Expr], Terms]

    @property
    def length(self) -> float:
        changes = sum(1 + 0.1 * len(terms) for terms in self.altered.values())
        return changes + len(self.missing) + len(self.extra) + 0.5 * self.flipped


class TermByTerm:
    """Explains claims about one system."""

    def __init__(self, system: System, probe: Probe, write: Writer) -> None:
        self.system, self.probe, self.write = system, probe, write
        self.prices = [symbol(name) for name in system.layout.leading]
        definitions, states = system.definitions, set(map(symbol, system.problem.states))
        self.sums = {expr: name for name, expr in definitions.items() if expr.is_Add}
        flows = [d for d in definitions if system.calculus.reach[d] & states]
        # A claim may write out what the model names. Totals such as N are the last to be opened.
        self.depths = [
            [],
            [name for name in flows if not definitions[name].is_Add],
            [name for name in definitions if not definitions[name].is_Add],
            list(definitions),
        ]

    def explain(self, claim: sympy.Expr, right: sympy.Expr, causes: Causes) -> str:
        """The terms that are missing, extra or altered; or else the simplified difference."""
        matches = [m for names in self.depths for m in self._matches(claim, right, names)]
        if matches:
            best = min(matches, key=lambda match: match.length)
            sentences = self._sentences(best, causes)
            if 0 < len(sentences) <= _MOST_SENTENCES and (
                not (best.missing and best.extra)
                or size(self._tidy(best.missing)) + size(self._tidy(best.extra))
                <= 1.5 * size(self._difference(claim, right))
            ):
                return " ".join(sentences)
        return f"The claim less the right formula is {self.write(self._difference(claim, right))}."

    def _opener(self, names: Collection[sympy.Symbol]) -> Callable[[sympy.Expr], Terms]:
        def opened(expr: sympy.Expr) -> Terms:
            expr = self.system.calculus.unfolded(substituted(expr, self.sums), names)
            terms = multiplied_out(expr, _MOST_TERMS)
            if terms is None:
                raise OverflowError
            return [substituted(term, self.sums) for term in terms]

        return opened

    def _matches(
        self, claim: sympy.Expr, right: sympy.Expr, names: Collection[sympy.Symbol]
    ) -> list[_Match]:
        opened = self._opener(names)
        try:
            claimed, true = opened(claim), opened(right)
        except OverflowError:
            return []
        return [
            _match([sign * term for term in form], true, sign < 0, opened)
            for form in (claimed, self._in_terms_of(claim, true))
            if form is not None
            for sign in (1, -1)
        ]

    def _in_terms_of(self, claim: sympy.Expr, terms: Terms) -> Terms | None:
        """The claim as a sum of simple multiples of these terms, if it is one in another form."""
        if not 0 < len(terms) < self.probe.count - 4:
            return None
        matrix, values = np.column_stack([self.probe(term) for term in terms]), self.probe(claim)
        weights = 1 / (np.abs(matrix).sum(axis=1) + 1e-300)
        if not (np.isfinite(matrix).all() and np.isfinite(values * weights).all()):
            return None
        fitted = np.linalg.lstsq(matrix * weights[:, None], values * weights, rcond=None)[0]
        shares = [Fraction(share).limit_denominator(4) for share in fitted.clip(-100, 100)]
        if not self.probe.equal(matrix @ np.array(shares, dtype=float), values):
            return None
        return [sympy.Rational(s) * term for s, term in zip(shares, terms, strict=True) if s]

    def _sentences(self, match: _Match, causes: Causes) -> list[str]:
        sentences = ["The sign of the whole is flipped."] * match.flipped
        for ratio, terms in match.altered.items():
            # Quoted as the claim has them.
            part = self.write(self._tidy([-t for t in terms] if match.flipped else terms))
            above, below = map(self.write, sympy.fraction(ratio))
            if ratio == -1:
                sentences.append(f"The sign of {part} is flipped{' again' * match.flipped}.")
            elif below == "1" or ratio.is_Number:
                sentences.append(f"The term {part} lacks the factor {self.write(ratio)}.")
            elif above == "1":
                sentences.append(f"The factor {below} in {part} is extra.")
            else:
                sentences.append(f"It has {below} for {above} in {part}.")
        missing = list(match.missing)
        for cause, expr in causes.items():
            try:
                theirs = set(match.opened(expr))
            except OverflowError:
                continue
            if found := [term for term in missing if term in theirs]:
                sentences.append(f"Missing {cause}: {self.write(self._tidy(found))}.")
                missing = [term for term in missing if term not in theirs]
        if missing:
            sentences.append(f"The term {self.write(self._tidy(missing))} is missing.")
        if match.extra:
            extra = [-term for term in match.extra] if match.flipped else match.extra
            sentences.append(f"The term {self.write(self._tidy(extra))} is extra.")
        return sentences

    def _tidy(self, terms: Terms) -> sympy.Expr:
        """The sum, gathered on differences of costates."""
        pairs = [term.as_independent(*self.prices, as_Add=False)[::-1] for term in terms]
        return sympy.Add(*gathered(by_flows(pairs), simplify))

    @remembered
    def _difference(self, claim: sympy.Expr, right: sympy.Expr) -> sympy.Expr:
        forms = [claim - right]
        for names in self.depths:
            try:
                forms.append(self._tidy(self._opener(names)(claim - right)))
            except OverflowError:
                break
        return min(forms, key=size)


def _match(
    claimed: Terms, true: Terms, flipped: bool, opened: Callable[[sympy.Expr], Terms]
) -> _Match:
    extra = sorted(set(claimed) - set(true), key=sympy.default_sort_key)
    missing = sorted(set(true) - set(claimed), key=sympy.default_sort_key)
    pairs: dict[sympy.Expr, list[tuple[sympy.Expr, sympy.Expr]]] = defaultdict(list)
    if len(extra) * len(missing) <= 900:
        for wrong in extra:
            for right in missing:
                if _is_slight(ratio := right / wrong):
                    pairs[ratio].append((wrong, right))
    altered: dict[sympy.Expr, Terms] = defaultdict(list)
    # The same change in many terms is the likeliest cause.
    for ratio in sorted(pairs, key=lambda r: (-len(pairs[r]), len(r.free_symbols))):
        for wrong, right in pairs[ratio]:
            if wrong in extra and right in missing:
                altered[ratio].append(wrong)
                extra.remove(wrong)
                missing.remove(right)
    return _Match(flipped, altered, missing, extra, opened)


def _is_slight(ratio: sympy.Expr) -> bool:
    """Whether the ratio is a number, or has at most two simple factors."""
    factors = [f for side in sympy.fraction(ratio) for f in sympy.Mul.make_args(side) if f != 1]
    return bool(ratio.is_Number) or (
        len(factors) <= 2 and all(factor.is_Symbol or factor.is_Add for factor in factors)
    )
