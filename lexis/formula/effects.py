"""What a reader can be told of a formula's terms: comparisons of levels, and slopes.

A coefficient means something only together with the coding and the other terms. So an effect is
never a coefficient, but a difference between two linear predictors: at a level and at the
reference, or a unit apart. Whatever it interacts with is set to a stated value.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from lexis.formula.design import Design

Term = tuple[str, ...]

MOST_GROUPS = 50  # that an effect is given for


@dataclass(frozen=True)
class Effect:
    """The combinations of the factors `levels` against a reference, `per` unit of some numbers.

    With both, or with several numbers, it is a ratio of ratios.

    Attributes
    ----------
    within
        The factors with levels that it interacts with. It is given for each combination of them.
    at_zero
        The numbers that it interacts with, and the clocks that start with it. They are 0.
    varies_with
        What it interacts with in a way that no few rows can show, such as a spline.
    fixed
        Other terms that use its variables, and that it leaves as they are.
    """

    levels: Term
    per: Term
    within: Term = ()
    at_zero: Term = ()
    varies_with: Term = ()
    fixed: tuple[Term, ...] = ()

    @property
    def factors(self) -> Term:
        """Those that it is the effect of."""
        return (*self.levels, *self.per)

    @property
    def grouping(self) -> Term:
        """The factors whose combinations are its rows."""
        return (*self.within, *self.levels)

    @property
    def is_product(self) -> bool:
        """Whether it is a ratio of ratios."""
        return bool(self.levels) + len(self.per) > 1


@dataclass(frozen=True, eq=False)
class Outline:
    """A design's effects. `conditioned` are the variables whose effects are left to a baseline."""

    design: Design
    conditioned: Collection[str] = ()

    @cached_property
    def effects(self) -> list[Effect]:
        """In the formula's order."""
        found = [subject for term in self._terms for subject in self._subjects(term)]
        return [self._effect(levels, per) for levels, per in dict.fromkeys(found)]

    @cached_property
    def curves(self) -> set[str]:
        """The factors whose coefficients mean nothing one by one: splines and polynomials."""
        factors = self.design.factors
        numbers = {name for name, f in factors.items() if f.levels is None}
        curves = {name for name in numbers if factors[name].width > 1 or factors[name].smooth}
        curves |= {name for name in numbers if any(m.basis for m in factors[name].margins)}
        for term in self._terms:
            for name in numbers.intersection(term).difference(self.design.indicators):
                rest = set(term) - {name}
                siblings = [set(other) - rest for other in self._terms if rest < set(other)]
                for (other,) in (own for own in siblings if len(own) == 1 and name not in own):
                    is_number = other in numbers and other not in self.design.indicators
                    if is_number and self._variables([other]) == self._variables([name]):
                        curves.add(name)
        return curves

    def is_conditioned(self, name: str) -> bool:
        """Whether a factor uses only variables whose effects are left to a baseline."""
        return self._variables([name]) <= set(self.conditioned)

    def may_be_level(self, term: Term) -> bool:
        """Whether it is of 0/1 numbers where nothing is an intercept, as in "0 + male + female".

        In a model of the rate itself, its coefficient is then a log rate.
        """
        design = self.design
        return (
            design.indicators.issuperset(term)
            and design.baseline is None
            and not any(block.spans_constant for block in design.blocks)
            and not any("intercept=True" in name for name in self.curves)
        )

    def size(self, name: str) -> int:
        """The number of levels of a factor; 0 for a number. An indicator has 0, 1 and the rest."""
        levels = self.design.factors[name].levels
        if levels is None:
            return 3 if name in self.design.indicators else 0
        return len(levels)

    @cached_property
    def _terms(self) -> list[Term]:
        return self.design.terms_as_written

    def _variables(self, factors: Iterable[str]) -> set[str]:
        return self.design.variables_of(factors)

    def _is_background(self, name: str) -> bool:
        """Whether the factor only says which baseline rate applies."""
        design = self.design
        baseline = design.blocks[0] if design.baseline_columns else design.baseline
        cells = baseline.factors if baseline else ()
        if any(factor.name == name for factor in cells):
            # Bands of a covariate have ratios. A table cannot say which of its bands are of time.
            return len(cells) > 1 or cells[0].varies or design.layout is None
        interacts = any(name in term and len(term) > 1 for term in self._terms)
        return self.is_conditioned(name) or (self._variables([name]) == {"lex_to"} and interacts)

    def _overlaps(self, name: str) -> bool:
        """Whether a factor that is no term by itself shares a variable with one that is."""
        alone = [term[0] for term in self._terms if len(term) == 1]
        return name not in alone and not self._variables([name]).isdisjoint(self._variables(alone))

    def _subjects(self, term: Term) -> list[tuple[Term, Term]]:
        """The `levels` and `per` of the effects that a term brings."""
        factors = self.design.factors
        if any(name in self.curves or factors[name].random for name in term):
            return []
        own = [name for name in term if not self._is_background(name)]
        numbers = tuple(name for name in term if factors[name].levels is None)
        if not own:
            return []
        if not numbers:
            outer = {name for other in self._terms if {*other} < {*term} for name in other}
            nested = tuple(name for name in own if name not in outer)
            apart = tuple(name for name in nested if not self._overlaps(name))
            return [(apart or nested, ())] if apart or nested == term else []
        has_own_slope = numbers[0] in own and (len(own) == 1 or not self._overlaps(numbers[0]))
        if len(numbers) == 1 and has_own_slope:
            return [(numbers, ()) if self.size(numbers[0]) else ((), numbers)]
        measured = [name for name in numbers if not self.size(name)]
        if len(measured) <= 1 < len(numbers) and all(
            name in own and (name,) in self._terms for name in numbers
        ):
            return []  # it shows in the rows of its factors, each within the other
        return [(tuple(name for name in own if name not in numbers), numbers)]

    def _effect(self, levels: Term, per: Term) -> Effect:
        factors, own = self.design.factors, {*levels, *per}
        moved = [t for t in self._terms if {*per} <= {*t} and (not levels or {*levels} & {*t})]
        partners = dict.fromkeys(name for term in moved for name in term if name not in own)
        others = [name for name in partners if not factors[name].random]
        within = tuple(name for name in others if self.size(name))
        counts = [2 if factors[name].levels is None else self.size(name) for name in within]
        varies_with = tuple(name for name in others if name in self.curves)
        if varies_with or math.prod(counts) > MOST_GROUPS:
            return Effect(levels, per, varies_with=(*varies_with, *within))
        at_zero = tuple(name for name in others if name not in within)
        if bool(levels) + len(per) > 1:
            return Effect(levels, per, within, at_zero)
        variables = self._variables(own)
        fixed = tuple(t for t in self._terms if t not in moved and variables & self._variables(t))
        return Effect(levels, per, within, (*at_zero, *self._clocks(variables)), (), fixed)

    def _clocks(self, variables: set[str]) -> list[str]:
        """The model's clocks that start when one of these variables changes."""
        if (layout := self.design.layout) is None:
            return []
        clocks = list(layout.since) if "lex_state" in variables else []
        for name in layout.accruing:
            exposure = name.rpartition("_")[0]
            if variables & {exposure, f"{exposure}_ever"}:
                clocks.append(name)
        return [name for name in clocks if name in self.design.scales and name not in variables]
