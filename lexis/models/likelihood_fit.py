"""What fits with a likelihood add: its value, and tests by its ratio."""

from typing import Any

from lexis.core.errors import LexisError, collected_warnings
from lexis.core.limits import chi_squared_test
from lexis.core.pickling import NeedsRecords
from lexis.formula.effects import Term
from lexis.models.comparable import Comparable, TimeReading
from lexis.models.deletions import LIKELIHOOD_RATIO, NamedTest
from lexis.models.fit import Fit
from lexis.models.nesting import View


class LikelihoodFit(Fit):
    """A fit that maximises a likelihood, and so can be compared with another."""

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate."""
        return self._parameters.solution.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: -2 `llf` plus twice the number of coefficients not aliased.

        With penalised terms it is approximate, and counts the effective degrees of freedom.
        """
        return -2 * self.llf + 2 * self._df

    @property
    def _df(self) -> float:
        return self._parameters.baseline_size + self._parameters.solution.df

    @property
    def _reading(self) -> TimeReading | None:
        return None

    def _likelihood_terms(self) -> dict[str, Any]:
        return {}

    def _view(self) -> View:
        """How it sees its records, to tell whether another fit is nested in it."""
        raise NotImplementedError

    def _comparable(self) -> Comparable:
        terms = {"kinds of model": type(self), **self._likelihood_terms()}
        terms["transitions at risk (lex_state keeps only those seen)"] = (
            self._setting.account.stacked
        )
        return Comparable(self._setting, self._df, terms, self._reading, self._parameters.solution)

    def _test_of_term(self, term: Term) -> NamedTest:
        setting = self._setting
        if setting.account.are_copies and not (setting.cluster or self._design.is_penalised):
            try:
                with collected_warnings():
                    smaller = self._without(term)
            except NeedsRecords:
                raise
            except LexisError:  # the smaller may have no maximum
                smaller = None
            if smaller is not None:
                statistic, df = 2 * (self.llf - smaller[0]), int(self._df - smaller[1])
                return LIKELIHOOD_RATIO, chi_squared_test(max(statistic, 0.0) if df else 0, df)
        return super()._test_of_term(term)

    def _without(self, term: Term) -> tuple[float, float] | None:
        """The log-likelihood and degrees of freedom of a refit; None if there can be none."""
        return None

    def _facts(self) -> dict[str, str]:
        facts, aic = super()._facts(), f"AIC {self.aic:,.2f}"
        if self._design.is_penalised:
            aic += f", approximate, on {self._df:,.1f} effective degrees of freedom"
        factors = self._design.factors.items()
        if shifted := [name for name, f in factors if f.smooth and f.smooth.shift]:
            facts["Adapted"] = f"the penalty rises along {', '.join(shifted)}"
        if random := [name for name, factor in self._design.factors.items() if factor.random]:
            facts["Frailty"] = f"ratios and coefficients are conditional on {', '.join(random)}"
        if (marginal := getattr(self._parameters.frailty, "marginal", None)) is not None:
            facts["Frailty"] += f"; the marginal log-likelihood is {marginal:,.4f}"
        elif random:
            facts["Frailty"] += "; fitted by Laplace's approximation"
        return facts | {"Log-likelihood": f"{self.llf:,.4f} ({aic})"}
