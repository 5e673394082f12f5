"""What a transition's rate can come from: a fit's rate model, a table, a number or a function."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.core.options import Unit
from lexis.followup.records import Layout
from lexis.models.predict.profiles import Profiles
from lexis.models.predict.rate import Gap, Rate, RateModel
from lexis.models.rate_fit import rate_model_of
from lexis.multistate.known import Constant, Function
from lexis.multistate.scheme import Pair
from lexis.multistate.tabled import Tabled
from lexis.rates.reference.table import ReferenceRates

RateSource: TypeAlias = RateModel | float | Callable[[pd.DataFrame], Any]

LABELS = ("lex_state", "lex_to")
_NO_ESTIMATE = (
    "is missing{place}. It rests on an aliased or infinite coefficient. Simplify the fit."
)
_REFUSALS = {
    "unseen": "is missing{place}. Its fit has no follow-up in that band. Ask for earlier times, or "
    "widen the band.",
    "past": "is missing beyond {scale} = {place}, where the follow-up of its Cox model ends. Ask "
    "for earlier times, or use a Poisson model, which can extrapolate.",
    "not begun": "has its baseline on {scale!r}, which has not begun for some people in that "
    "state. Give it in start, or use another scale.",
    "open": _NO_ESTIMATE,
    "infinite": _NO_ESTIMATE,
}


def source_of(given: Any, where: str) -> RateSource:
    """Check what a user gave as a rate; `where` names it in an error."""
    if (model := rate_model_of(given)) is not None:
        model.check_for_paths()
        return model
    if isinstance(given, ReferenceRates):
        return Tabled(given)
    if callable(given):
        function: RateSource = given
        return function
    if isinstance(given, bool) or not isinstance(given, int | float | np.integer | np.floating):
        raise LexisError(
            f"{where} must be a Poisson fit, a Cox fit, a number, a ReferenceRates, or a function "
            f"from a frame to rates, not {type(given).__name__}."
        )
    if not 0 <= given < np.inf:
        raise LexisError(f"{where} is negative, missing or infinite ({given}). Give one from 0 up.")
    return float(given)


def fits_among(sources: Iterable[RateSource | None]) -> list[RateModel]:
    """The distinct fits, in order."""
    return list(dict.fromkeys(s for s in sources if isinstance(s, RateModel)))


def unit_of(fits: Iterable[RateModel]) -> Unit | None:
    """The unit of time, if some fit knows it."""
    return next((fit.setting.unit for fit in fits if fit.setting.unit), None)


def layout_of(fits: Iterable[RateModel]) -> Layout | None:
    """That of the follow-up, if some fit was made to any."""
    return next((fit.setting.layout for fit in fits if fit.setting.layout), None)


def describe(source: RateSource, pair: Pair) -> str:
    """The source of a transition in a few words, which say if it was fitted to another."""
    if isinstance(source, float):
        return f"{source:g}"
    if isinstance(source, Tabled):
        return repr(source.rates)
    if not isinstance(source, RateModel):
        return "a function"
    own = source.setting.transitions
    return f"{source} (fitted to {own})" if own and not own.includes(*pair) else str(source)


def rate_of(source: RateSource, pair: Pair, profiles: Profiles) -> Rate:
    """The rate of one transition."""
    if isinstance(source, float | int):
        return Constant(source)
    name, codes = f"{pair[0]} -> {pair[1]}", np.zeros(len(profiles), dtype=np.int8)
    labels = (pd.Index([state]).take(codes) for state in pair)
    frame = profiles.frame.assign(**dict(zip(LABELS, labels, strict=True)))
    if isinstance(source, RateModel):
        return source.rate(frame, partial(_refuse, name))
    if isinstance(source, Tabled):
        return source(frame.assign(**profiles.starts))
    return Function(name, source, Profiles(frame, profiles.starts))


def _refuse(name: str, gap: Gap) -> None:
    raise LexisError(f"The rate of {name} {_REFUSALS[gap.kind].format(**gap._asdict())}")
