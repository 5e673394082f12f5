"""The layout as values of JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.columns import as_list
from lexis.core.errors import LexisError
from lexis.files.stored_columns import as_json
from lexis.followup.accrual import Accrual
from lexis.followup.records import Layout, Split


def describe_layout(layout: Layout) -> dict[str, Any]:
    """The layout as values of JSON, which keep 1, 1.5, "1" and True apart."""
    try:
        states = as_json(list(layout.states))
        since = {scale: as_json(as_list(state)) for scale, state in layout.since.items()}
    except TypeError as error:
        raise LexisError(
            f"Only states that are text, numbers or booleans can be saved, and {error}. Rename "
            "the states with relabel."
        ) from None
    splits = layout.splits.items()
    return {
        "scales": list(layout.scales),
        "ordering_scale": layout.ordering_scale,
        "states": states,
        "absorbing": as_json(list(layout.absorbing)),
        "recurrent": as_json(list(layout.recurrent)),
        "since": since,
        "breaks": {scale: split.breaks.tolist() for scale, split in splits},
        "tolerance": float(layout.tolerance),
        "chosen": {s: split.chosen.tolist() for s, split in splits if split.chosen is not None},
        "at_times": [scale for scale, split in splits if split.at_times],
        "by_width": [scale for scale, split in splits if split.by_width],
        "unit": layout.unit,
        "kinds": dict(layout.kinds),
        "date_shift": layout.date_shift,
        "dated": sorted(layout.dated),
        "timed": layout.timed,
        "limits": {
            scale: [limit if np.isfinite(limit) else None for limit in pair]
            for scale, pair in layout.limits.items()
        },
        "counts": {name: as_json(list(counted)) for name, counted in layout.counts.items()},
        "accruing": {name: accrual._asdict() for name, accrual in layout.accruing.items()},
        "first_order": as_json(list(layout.first_order)),
    }


def read_layout(described: Mapping[str, Any]) -> Layout:
    """The layout that `describe_layout` was given; for an older version, the part that it holds."""
    return Layout(
        scales=tuple(described["scales"]),
        ordering_scale=described["ordering_scale"],
        states=tuple(described["states"]),
        absorbing=tuple(described["absorbing"]),
        tolerance=described["tolerance"],
        recurrent=tuple(described["recurrent"]),
        since={scale: s[0] if len(s) == 1 else tuple(s) for scale, s in described["since"].items()},
        splits={scale: _split(described, scale) for scale in described["breaks"]},
        unit=described.get("unit"),
        kinds=described.get("kinds", {}),
        date_shift=described.get("date_shift", 0.0),
        dated=frozenset(described.get("dated", ())),
        timed=described.get("timed", False),
        limits={
            scale: (-np.inf if low is None else low, np.inf if high is None else high)
            for scale, (low, high) in described.get("limits", {}).items()
        },
        counts={name: tuple(states) for name, states in described.get("counts", {}).items()},
        accruing={name: Accrual(**how) for name, how in described.get("accruing", {}).items()},
        first_order=tuple(described.get("first_order", ())),
    )


def _split(described: Mapping[str, Any], scale: str) -> Split:
    chosen = described.get("chosen", described["breaks"]).get(scale)
    return Split(
        np.array(described["breaks"][scale], dtype=float),
        None if chosen is None else np.array(chosen, dtype=float),
        scale in described.get("at_times", ()),
        scale in described.get("by_width", ()),
    )
