"""The random effects that weights cannot go with."""

from lexis.core.errors import LexisError
from lexis.formula.design import Design
from lexis.models.data.account import Account

_LEAST_EVENTS_A_GROUP = 50


def refuse_weighted_effects(design: Design, account: Account) -> None:
    """Refuse weights beside an effect for each person, and sampling weights in small groups.

    A weight of 5 stands for five persons, each with an effect of their own. The likelihood would
    give them one effect and five times the events, which inflates the variance. Sampling weights
    likewise misstate how far to shrink each group: a bias of up to 2 / d with d effective events a
    group, which must be small beside the error, about 1 / root(groups).
    """
    if not account.is_weighted:
        return
    for factor in (factor for factor in design.factors.values() if factor.random):
        groups = len(factor.labels())
        if groups >= account.used.persons:
            unit = account.unit
            raise LexisError(
                f"{factor.name} has an effect for each {unit}, which {account.weights_argument}= "
                f"does not support: the {unit}s that a weight stands for would share one effect, "
                f"and its variance would be too large. Leave out the term, and use cluster= or "
                f"sampling_weights= for robust errors; or repeat the {unit}s, each in a new group."
            )
        events = account.used.events**2 / account.squared_weights / groups
        needed = max(_LEAST_EVENTS_A_GROUP, 10 * groups**0.5)
        if not account.are_copies and events < needed:
            raise LexisError(
                f"The groups of {factor.name} are too small for sampling_weights=, which would "
                f"bias its variance and the ratios: they average {events:.2g} effective events, "
                f"and need {needed:.0f}. Leave out the term, and give the groups as cluster= for "
                "the population's ratios; for ratios within groups, also as strata= of lexis.cox."
            )
