"""Guards against an offset that holds what the model already has, such as the person-time."""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.errors import LexisError
from lexis.formula.design import Design
from lexis.formula.parse import Formula, counted_twice
from lexis.models.data.batches import RecordBatch

# Shares of an offset's variance that the log of person-time may leave. Among few rows a rough
# match could be chance; among many it is person-time that was rounded.
_EXACT, _ROUGH = 1e-10, 1e-2
_MANY_ROWS = 10


def refuse_used_twice(formula: Formula, **arguments: str | None) -> None:
    """Refuse an offset of a column that one of the `arguments` names."""
    for offset in formula.offsets:
        for argument, name in arguments.items():
            if name in formula.factors[offset].expression.variables:
                raise LexisError(
                    f"{argument}={name!r} already multiplies the expected events, so with {offset} "
                    "it would count twice. Leave the offset out."
                )


@dataclass(frozen=True)
class OffsetSpread:
    """Sums over the records, for the offsets that are constant along one.

    `moments` (3, offsets, 3) sums the powers 0 to 2 of: each offset, the same less the log of the
    record's time, and the same less the log of the person's. The unit of time changes no variance.
    """

    names: tuple[str, ...]
    moments: Floats

    def __add__(self, other: "OffsetSpread") -> "OffsetSpread":
        return OffsetSpread(self.names, self.moments + other.moments)

    @classmethod
    def of(cls, design: Design, records: RecordBatch) -> "OffsetSpread":
        """The sums over a batch of whole persons."""
        blocks = [block for block in design.blocks[-design.offsets :] if not block.varies]
        with records.naming_ids():
            offsets = design.on(records.columns, len(records)).stack(blocks)
        person = np.cumsum(starts_of_runs(records.person)) - 1
        followed = np.bincount(person, records.duration)[person]
        logs = np.log([np.ones(len(records)), records.duration, followed])
        rest = offsets[:, None] - logs
        moments = np.stack([(rest**power).sum(axis=-1) for power in range(3)])
        return cls(tuple(block.term[0] for block in blocks), moments)

    def refuse_person_time(self) -> None:
        """Refuse an offset that varies as the log of person-time does, whatever its name."""
        for name, (size, total, squares) in zip(
            self.names, self.moments.swapaxes(0, 1), strict=True
        ):
            own, *left = squares - total**2 / size
            share = _ROUGH if size[0] >= _MANY_ROWS else _EXACT
            if own > _EXACT * squares[0] and min(left) < share * own:
                raise counted_twice(name)
