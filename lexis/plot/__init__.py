"""Pictures. Each function takes `ax=`, returns the Axes, and never calls `show`."""

from lexis.plot.curves import curve
from lexis.plot.diagnostics import log_log, observed_predicted, pseudo_residuals, schoenfeld
from lexis.plot.flow_chart import flow
from lexis.plot.life_lines import diagram
from lexis.plot.occupancy import stacked
from lexis.plot.rate_surface import surface
from lexis.plot.ratios import age_period_cohort, effect, forest
from lexis.plot.small_plots import panels
from lexis.plot.state_boxes import boxes

__all__ = [
    "age_period_cohort",
    "boxes",
    "curve",
    "diagram",
    "effect",
    "flow",
    "forest",
    "log_log",
    "observed_predicted",
    "panels",
    "pseudo_residuals",
    "schoenfeld",
    "stacked",
    "surface",
]
