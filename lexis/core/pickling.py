"""What a pickled fit keeps: sums over persons, and none of their records.

A result that is `Pickled` stores a deep copy of itself. While that copy is made, each part of it
that is a `Holder` of records first computes the sums that are read later, and then gives `Absent`
in place of the records. Whatever touches one raises an error, so nothing can fall back on another
number. `copy.copy`, `copy.deepcopy`, and the pickling of parts for Dask, keep everything.
"""

from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

from lexis.core.errors import LexisError, collected_warnings

# Sums that take a pass over the persons for each event time are stored up to so many steps.
MOST_STEPS = 50_000_000
_PICKLING = "pickling"


class NeedsRecords(LexisError):
    """A pickled fit was asked for what it left out."""


@dataclass(frozen=True)
class Absent:
    """Stands for `what` a pickle left out."""

    what: str

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Say so."""
        raise NeedsRecords(
            f"This needs {self.what}, which a pickled fit does not hold. Ask for it before the fit "
            "is pickled, or fit the model again."
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.refuse()

    __call__ = __len__ = __iter__ = __getitem__ = __array__ = refuse


RECORDS: Any = Absent("the records")


class Holder:
    """Has records in the attributes `_RECORDS`, and sums of them in the cached `_SUMS`.

    A pickle has no other cached value.
    """

    _RECORDS: ClassVar[tuple[str, ...]] = ()
    _SUMS: ClassVar[tuple[str, ...]] = ()
    has_records = True

    def _in_pickle(self) -> dict[str, Any]:
        """The attributes that a pickle has in place of this object's."""
        sums = {}
        for name in self._SUMS:
            # One that cannot be had now is refused again when it is asked for.
            with suppress(LexisError), collected_warnings():
                sums[name] = getattr(self, name)
        return sums | {name: RECORDS for name in self._RECORDS if getattr(self, name) is not None}

    def __deepcopy__(self, memo: dict[Any, Any]) -> Self:
        copied = memo[id(self)] = object.__new__(type(self))
        state, kind = vars(self), type(self)
        if _PICKLING in memo and self.has_records:
            own = self._in_pickle() | {"has_records": False}
            cached = {n for n in state if isinstance(getattr(kind, n, None), cached_property)}
            state = {name: state[name] for name in state if name not in cached} | own
        vars(copied).update(deepcopy(state, memo))
        return copied


class Pickled(Holder):
    """A result that users pickle."""

    def _substitutes(self) -> Iterable[tuple[Any, Any]]:
        """Objects that several of its parts share, each with the one that a pickle has instead."""
        return ()

    def __getstate__(self) -> dict[str, Any]:
        pairs = list(self._substitutes())
        memo: dict[Any, Any] = {_PICKLING: pairs} | {id(old): new for old, new in pairs}
        return vars(deepcopy(self, memo))

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied
