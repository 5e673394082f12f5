"""The groups that each have their own curves of censoring and entry: given, or found."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing
from lexis.core.risksets import sweep
from lexis.followup.records import FollowUp
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.marginal.dependence import Covariates, Process, divide
from lexis.models.cox.strata import Strata, read_grouping

_MANY_GROUPS, _SMALL_GROUP = 10, 10


@dataclass(frozen=True, eq=False)
class CensoringGroups:
    """Each person's group, the columns behind the groups, and the words for a summary."""

    codes: Ints
    columns: Rows
    words: str

    @classmethod
    def given(cls, rows: Rows, names: Sequence[str], size: int) -> "CensoringGroups":
        """The combinations of the named columns."""
        strata = Strata.of(rows, names)
        if strata.codes is None:
            return cls(np.zeros(size, dtype=np.intp), {}, "one curve")
        sizes = np.bincount(strata.codes)
        if len(sizes) > _MANY_GROUPS and sizes[sizes < _SMALL_GROUP].sum() > size / 5:
            raise LexisError(
                f"censoring={listing(names, 15)} makes {len(sizes):,} groups, many of under "
                f"{_SMALL_GROUP} persons, whose own censoring curves would bias the estimates. "
                "Give a column of a few bands; or leave out censoring=, which finds the groups."
            )
        words = f"a curve for each of {count(strata.size, 'level')} of {listing(names, 15)}"
        return cls(strata.codes, {name: rows[name] for name in names}, words)

    @classmethod
    def found(cls, process: Process, covariates: Covariates, rows: Rows) -> "CensoringGroups":
        """Those within which censoring, and any late entry, show no dependence on covariates."""
        codes = np.zeros(len(process.exit), dtype=np.intp)
        causes: list[str] = []
        terms: list[str] = []
        processes = {"censoring": process}
        if np.ptp(process.entry) > process.tolerance:
            processes = {"entry": process.reversed()} | processes
        for name, each in processes.items():
            codes, own = divide(each, covariates, codes)
            if own:
                causes, terms = [*causes, f"{name} depends on {listing(own, 8)}"], terms + own
        if not codes.any():
            return cls(codes, {}, "one curve, as no dependence on the covariates was found")
        words = f"a curve for each of {count(int(codes.max()) + 1, 'group')}"
        used = [n for n in rows if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", " ".join(terms))]
        columns = {name: rows[name] for name in used}
        return cls(codes, columns, f"{words}, as {' and '.join(causes)}" if causes else words)

    def members(self) -> list[Ints]:
        """The persons of each group."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])

    def require_followed(self, process: Process, time: float, scale: str) -> None:
        """Refuse a time that a group's follow-up does not reach, unless few of it are left.

        Few is less than the largest standard error of a count in the group.
        """
        short, copies, tolerance = {}, process.sample.copies, process.tolerance
        for group, rows in enumerate(self.members()):
            exit, ended, persons = process.exit[rows], ~process.marked[rows], copies[rows]
            if persons[exit >= time - tolerance].sum() >= 2 or ended.all():
                continue
            order = np.argsort(-exit)
            last_two = exit[order[np.argmax(np.cumsum(persons[order]) >= min(2, persons.sum()))]]
            last, weights = exit >= last_two - tolerance, process.sample.weights[rows]
            risk = sweep(process.entry[rows], exit, ended & ~last, tolerance=tolerance)
            left = np.prod(1 - risk.sum_events(weights) / risk.ranges.sum_covering(weights))
            if left - weights[last & ended].sum() / weights.sum() > 0.5 / np.sqrt(persons.sum()):
                short[group] = last_two
        if short:
            group = min(short, key=short.__getitem__)
            raise LexisError(
                f"The follow-up{self.describe(group)} runs out at {scale} = {short[group]:g}, "
                f"before the time {time:g}. Censoring differs between groups, so the others cannot "
                "stand in for this one. Ask for times until then, or leave these persons out; or "
                "use a model for all times, such as lexis.fine_gray, lexis.ghosh_lin or lexis.cox."
            )

    def describe(self, group: int) -> str:
        """A group in a message, such as " for sex = 1, age 80 to 96"; nothing if there is one."""
        parts = []
        for name, values in self.columns.items():
            own = pd.Series(values[self.codes == group]).drop_duplicates()
            if len(own) == 1:
                parts.append(f"{name} = {listing(own.tolist())}")
            elif own.dtype.kind in "iuf":
                parts.append(f"{name} {own.min():.4g} to {own.max():.4g}")
            elif len(own) < pd.Series(values).nunique():
                parts.append(f"{name} in {listing(own.tolist())}")
        return f" for {', '.join(parts)}" if parts else ""


def read_censoring(follow_up: FollowUp, censoring: Any) -> tuple[str, ...] | None:
    """Check `censoring=`. None asks for the groups to be found."""
    if censoring is None:
        return None
    if "lex_to" in (names := read_grouping(follow_up, censoring, "censoring")):
        raise LexisError("lex_to has no meaning in this model. Fit one model for each state.")
    return names


def covariates_of(design: Design, x: Floats, strata: Strata | None = None) -> Covariates:
    """The terms of a design, whose columns are `x`, with its offsets and any strata."""
    terms = {":".join(term): rows for term, rows in design.terms.items() if term and rows}
    terms |= {design.names[j]: [j] for j in range(len(x) - design.offsets, len(x))}
    if strata is None or strata.codes is None:
        return Covariates(x, terms)
    return Covariates(x, terms, {":".join(strata.names): strata.codes})


def plain_covariates(rows: Rows, names: Sequence[str], size: int) -> Covariates:
    """Columns without a formula: numbers as they are, and anything else as levels."""
    values = {name: pd.Series(rows[name]) for name in names}
    numeric = [name for name in names if values[name].dtype.kind in "biuf"]
    x = np.array([values[name].to_numpy(float) for name in numeric]).reshape(-1, size)
    levels = {name: pd.factorize(values[name])[0] for name in names if name not in numeric}
    terms = {name: [j] for j, name in enumerate(numeric)}
    return Covariates(x - np.median(x, axis=1)[:, None], terms, levels)
