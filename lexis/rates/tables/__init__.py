"""Tables of events and person-time."""

from lexis.rates.tables.direct import standardize
from lexis.rates.tables.indirect import smr
from lexis.rates.tables.person_time import tabulate
from lexis.rates.tables.ratios import rate_ratios

__all__ = ["rate_ratios", "smr", "standardize", "tabulate"]
