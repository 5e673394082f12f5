"""What a layout can tell a picture about its time scales."""

from lexis.core.columns import as_list
from lexis.core.meaning import Clocks
from lexis.followup.records import Layout


def clocks_of(layout: Layout) -> Clocks:
    """The scales, with their unit if it is known."""
    since = {scale: " or ".join(map(str, as_list(s))) for scale, s in layout.since.items()}
    return Clocks(layout.unit, layout.scales, since, kinds=layout.kinds)
