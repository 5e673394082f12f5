"""What additive and linear fits share: a boundary, and coefficients that are no logarithms."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, warn
from lexis.core.estimates import TestResult
from lexis.fitting.constrained import BoundedSolution
from lexis.fitting.set_up import ModelData
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.forms.form import FormModel
from lexis.models.profile_limits import why_no_profile
from lexis.models.terms import contrast_weights, positions_of


class FormFit(PoissonFit):
    """A Poisson fit whose rate is not log-linear. `_argument` is the one that made it so."""

    _model: FormModel
    _argument: str
    _has_boundary = True
    _unheld: ModelData | None = None

    def _finish(self, data: ModelData) -> None:
        """Tell of a boundary. Without records to keep, find the default profile limits now."""
        is_lost = data.held is None and self._unsplit is None
        if is_lost and self._profiled_columns and not self._why_no_profile():
            self._unheld = data
            for show in (self.conf_int, self.summary, self.table):
                show()
            self._unheld = None
        if self._bounded:
            limits = "The profile-likelihood limits go as far as the boundary, and no further."
            if self._why_no_profile():
                limits = "Wald's confidence limits may pass it, or be missing."
            warn(
                f"The maximum is on the boundary: {self._boundary}. {limits} With few events, or a "
                "form that does not suit the data, use wider bands or a log-linear model."
            )

    def contrast(self, matrix: Any, *, level: float = 0.95, exp: bool = False) -> pd.DataFrame:
        """As `PoissonFit.contrast`. Only the coefficients of logarithms take `exp`."""
        names, start = self._coefficients.index, self._parameters.baseline_size
        is_used = contrast_weights(matrix, names).any().to_numpy()
        if exp and (plain := [names[k] for k in start + self._model.form.linear if is_used[k]]):
            raise LexisError(
                f"With {self._argument}, {listing(plain)} is no logarithm, and its exponential "
                "means nothing. Leave out exp=, or use ratio()."
            )
        return super().contrast(matrix, level=level, exp=exp)

    def wald(self, term: Any) -> TestResult:
        """As `PoissonFit.wald`. For a linear term, `drop1` and `compare` are far more exact."""
        model, table = (self._design, self._parameters), self._coefficients
        named = [k for name in as_list(term) for k in positions_of(*model, name, widely=False)]
        own = table.iloc[named]
        if self._bounded and (held := own["se"].isna() & np.isfinite(own["estimate"])).any():
            raise LexisError(
                f"{listing(own.index[held])} is on the boundary, so there is no Wald test. Use "
                "drop1, or lexis.compare on fits with and without."
            )
        return super().wald(term)

    def to_statsmodels(self) -> NoReturn:
        """Refused: only a log-linear fit is handed over."""
        raise LexisError(
            f"to_statsmodels hands over log-linear fits, not one with {self._argument}."
        )

    @property
    def _bounded(self) -> list[int]:
        """The columns whose coefficients the boundary holds back."""
        if not isinstance(solution := self._parameters.solution, BoundedSolution):
            return []
        return np.flatnonzero(solution.bounded).tolist()

    @property
    def _boundary(self) -> str:
        names = listing([self._design.names[j] for j in self._bounded], 8)
        return f"the rate is 0 in part of the follow-up, which holds back {names}"

    def _why_no_profile(self) -> str | None:
        if self._rate_model.held is None and not self._profiled_columns:
            return super()._why_no_profile()
        return why_no_profile(self._setting)

    def _records(self) -> ModelData:
        """Those for a profile likelihood."""
        if (data := self._unheld or self._data) is not None:
            return data
        if self._unsplit is None:
            raise LexisError(
                "A fit to partitions keeps no records, and so has only its default 95% "
                "profile-likelihood limits. Give method='wald'; or fit a Lexis, or a table."
            )
        return self._unsplit.split()

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Boundary": self._boundary if self._bounded else ""}


def finished(fit: PoissonFit, data: ModelData) -> PoissonFit:
    """The fit, once it has seen the last of its `data`."""
    if isinstance(fit, FormFit):
        fit._finish(data)  # noqa: SLF001
    return fit
