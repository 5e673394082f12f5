"""The same operation on every field of a dataclass."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

Fields = TypeVar("Fields", bound=Any)


def add_fields(one: Fields, other: Fields) -> Fields:
    """The sum of each field; for sets, their union."""
    pairs = {f.name: (getattr(one, f.name), getattr(other, f.name)) for f in fields(one)}
    sums = {name: a | b if isinstance(a, frozenset) else a + b for name, (a, b) in pairs.items()}
    total: Fields = replace(one, **sums)
    return total


def take_fields(rows: Fields, index: Any, *whole: str) -> Fields:
    """What an index picks from each array, or mapping of arrays, but for the fields in `whole`."""

    def take(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: column[index] for name, column in values.items()}
        return None if values is None else values[index]

    names = [f.name for f in fields(rows) if f.name not in whole]
    taken: Fields = replace(rows, **{name: take(getattr(rows, name)) for name in names})
    return taken
