"""A Poisson fit with strata, which keeps nothing of their rates and so gives only ratios."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records, Selection
from lexis.fitting.set_up import ModelData
from lexis.formula.design import Design
from lexis.models.nesting import Comparable, DesignAtPoints
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.late_events import warn_of_late_events
from lexis.models.poisson.likelihood import BestBaseline, ProfileEvaluation
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.population_events import Unsplit
from lexis.models.poisson.rate import PoissonParameters, PoissonRateModel
from lexis.models.poisson.sandwich import Sandwich
from lexis.models.poisson.strata import Strata

_BATCH = 200_000


class StratifiedParameters(PoissonParameters):
    """Those of the formula alone, from a `model` and `solution` that have the strata's too."""

    def __init__(
        self,
        setting: ModelInfo,
        data: ModelData,
        model: PoissonModel,
        solution: Solution,
        strata: Strata,
    ) -> None:
        self.strata, self.constant, self.size = strata.names, strata.constant, len(strata.events)
        self.with_events = len(model.event_cells)
        self.late_events = ""
        if data.transitions is not None and strata.are_small:
            self.late_events = warn_of_late_events(data, model, solution)
        if setting.cluster is not None:
            products, clusters = Sandwich(setting, model, solution).of(data, jointly=False)
            solution = solution.with_sandwich(products.columns, clusters)

        # What is left is a model without a constant, in one cell.
        cell, beta = np.zeros(1, dtype=np.intp), solution.beta
        events = model.observed.events.sum(keepdims=True)
        observed = replace(model.observed, cells=cell, events=events, keys=cell[:0])
        model = replace(
            model, design=setting.design, observed=observed, event_cells=cell, grid=None
        )
        if data.held is None:
            counts = data.total(
                partial(model.level_counts, conditioned=self.constant), _BATCH, True
            )
            model = replace(model, observed=replace(observed, by_level=counts))
        assert isinstance(solution.last, ProfileEvaluation)
        flat = BestBaseline(beta, np.zeros(1), np.zeros((len(beta), 1)))
        solution = replace(solution, last=replace(solution.last, baseline=flat))
        super().__init__(replace(setting, cluster=None), data, model, solution)

    @property
    def df(self) -> float:
        """The strata count, as they would as a factor."""
        return self.size + super().df


class StratifiedRateModel(PoissonRateModel):
    """It has no rate to give."""

    title = "Stratified Poisson rate model"
    parameters: StratifiedParameters

    def __init__(
        self, setting: ModelInfo, parameters: StratifiedParameters, held: Selection | None
    ) -> None:
        super().__init__(setting, parameters, held, knows_scales=True)

    def check_for_paths(self) -> None:
        """Refuse all curves."""
        self.refuse("A cumulative rate, a probability or a multi-state model")

    def refuse(self, what: str) -> NoReturn:
        """Refuse `what` needs an absolute rate."""
        raise LexisError(
            f"{what} needs absolute rates, and a fit with strata= has only ratios within the "
            f"strata of {listing(self.parameters.strata)}.",
            "Use ratio, effect or table. For rates, fit a cohort without strata=, with any groups "
            "as a factor in the formula.",
        )


class StratifiedPoissonFit(PoissonFit):
    """What `poisson` returns with `strata`. Whatever needs an absolute rate is refused."""

    _parameters: StratifiedParameters
    _rate_model: StratifiedRateModel

    def __init__(self, rate_model: StratifiedRateModel, at: str, unsplit: Unsplit | None) -> None:
        super().__init__(rate_model, at, unsplit)
        self._rate_name = None

    def rate(self, new: Any = None, per: float = 1, *, level: float = 0.95) -> pd.DataFrame:
        """Refused: the strata's own rates are not kept."""
        self._rate_model.refuse("rate()")

    def difference(
        self, new: Any, reference: Any, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Refused: the strata's own rates are not kept."""
        self._rate_model.refuse("difference()")

    def cumulative(self, *_: Any, **__: Any) -> pd.DataFrame:
        """Refused: the strata's own rates are not kept."""
        self._rate_model.refuse("cumulative()")

    def survival(self, *_: Any, **__: Any) -> pd.DataFrame:
        """Refused: the strata's own rates are not kept."""
        self._rate_model.refuse("survival()")

    def to_statsmodels(self) -> Any:
        """Refused: a GLM would need a column for each stratum."""
        self._rate_model.refuse("to_statsmodels()")

    def _standardiser(self) -> NoReturn:
        self._rate_model.refuse("g_formula")

    @property
    def _strata(self) -> tuple[str, ...]:
        return self._parameters.strata

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return self._parameters.constant

    def _check_pair(self, *pair: pd.DataFrame) -> None:
        for name in self._conditioned_on:
            if all(name in frame.columns for frame in pair):
                new, reference = (f[name].to_numpy(dtype=object, na_value="") for f in pair)
                if name in (*self._strata, *self._design.types) and (new != reference).any():
                    raise LexisError(
                        f"new and reference differ in {name!r}, which is constant within the "
                        f"strata of {listing(self._strata)}, so this model has no ratio for it. "
                        "Give both the same value."
                    )

    def _level_counts(self) -> LevelCounts:
        if (data := self._data) is None:
            return self._model.observed.by_level
        work = partial(self._model.level_counts, conditioned=self._conditioned_on)
        return data.total(work, _BATCH, whole_persons=True)

    def _as_fitted(self, design: Design, data: ModelData) -> Design:
        return Strata.of(data, self._strata).added_to(design)

    def _comparable(self) -> Comparable:
        own = super()._comparable()
        return replace(
            own, shared={**own.shared, "strata": (self._parameters.size, {*self._strata})}
        )

    def _seen(self, records: Records, elapsed: Floats) -> DesignAtPoints:
        """With one cell for the strata's constant, and 0 for the other columns that they absorb."""
        seen, design = super()._seen(records, elapsed), self._design
        for term, columns in design.terms.items():
            is_constant = design.variables_of(term) <= set(self._conditioned_on)
            if is_constant and term not in self._model.unshared_terms:
                seen.columns[columns] = 0.0
        return seen._replace(cells=np.zeros(len(records), dtype=np.intp))

    def _facts(self) -> dict[str, str]:
        own, facts = self._parameters, super()._facts()
        facts["Strata"] = f"{own.size:,} of {', '.join(own.strata)}, each with its own rate"
        if own.with_events < own.size:
            facts["Strata"] += f"; {own.size - own.with_events:,} without an event"
        if own.model.expected is not None:
            facts["Reference"] = f"{own.model.expected}; ratios are ratios of SMRs"
        return facts | {"Caution": own.late_events}
