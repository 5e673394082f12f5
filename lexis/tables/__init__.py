"""Tables of events and person-time."""

from lexis.tables.direct import standardize
from lexis.tables.indirect import smr
from lexis.tables.person_time import tabulate
from lexis.tables.ratios import rate_ratios

__all__ = ["rate_ratios", "smr", "standardize", "tabulate"]
