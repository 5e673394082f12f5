"""Pictures. Each function takes `ax=`, returns the Axes, and never calls `show`."""

from lexis.plot.curves import curve
from lexis.plot.life_lines import diagram
from lexis.plot.occupancy import stacked
from lexis.plot.proportionality import log_log, observed_predicted, schoenfeld
from lexis.plot.pseudo import pseudo_residuals
from lexis.plot.rate_surface import surface
from lexis.plot.ratios import effect, forest
from lexis.plot.small_plots import panels
from lexis.plot.state_boxes import boxes
from lexis.plot.trends import age_period_cohort

__all__ = [
    "age_period_cohort",
    "boxes",
    "curve",
    "diagram",
    "effect",
    "forest",
    "log_log",
    "observed_predicted",
    "panels",
    "pseudo_residuals",
    "schoenfeld",
    "stacked",
    "surface",
]
