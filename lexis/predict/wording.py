"""The words for what a fit predicts."""

from collections.abc import Iterable

from lexis.core.meaning import Clocks
from lexis.fitting.model_info import ModelInfo
from lexis.followup.wording import clocks_of
from lexis.predict.rate_model import RateModel


def clocks_behind(settings: Iterable[ModelInfo]) -> Clocks:
    """The time scales of the data behind one fit or several."""
    each = [
        clocks_of(s.layout) if s.layout else Clocks(s.unit or s.worded_unit, tuple(s.design.scales))
        for s in settings
    ]
    return Clocks(
        next((clocks.unit for clocks in each if clocks.unit), None),
        tuple(dict.fromkeys(scale for clocks in each for scale in clocks.scales)),
        {scale: state for clocks in each for scale, state in clocks.since.items()},
        kinds={scale: kind for clocks in each for scale, kind in clocks.kinds.items()},
    )


def cumulative_words(model: RateModel) -> str:
    """The integral of the rate."""
    return "cumulative excess hazard" if model.is_excess else "cumulative hazard"


def survival_words(model: RateModel) -> str:
    """exp(-cumulative rate)."""
    if model.is_excess:
        return "net survival"
    transitions = model.setting.transitions
    if transitions is None or set(transitions.to_states) <= set(transitions.layout.absorbing):
        return "survival probability"
    return "event-free probability"
