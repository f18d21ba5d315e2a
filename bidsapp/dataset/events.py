"""events.tsv: the rows that a model uses."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.tables import Table, read_table
from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats

# With this as the condition column, every row is an event of the one condition.
NO_COLUMN, ONE_CONDITION = "none", "trial"


@dataclass(frozen=True)
class EventTable:
    """`rows` gives each condition's rows of the table."""

    table: Table
    rows: dict[str, list[int]]

    def numbers(self, condition: str, column: str, *, required: bool = True) -> Floats:
        """A column for one condition's events, which must all have a value if it is `required`."""
        rows = self.rows.get(condition, [])
        if not rows or (not required and self.table.find(column) is None):
            return np.full(len(rows), np.nan)
        values = self.table.numbers(column, rows)
        for i in np.flatnonzero(np.isnan(values) & required)[:1]:
            raise DataError(
                f"{self.table.place(rows[i], column)} is n/a in an event of {condition!r}. Give it "
                "a value, or leave the row out of the model with n/a as its condition."
            )
        return values

    def durations(self, condition: str, *, required: bool) -> Floats:
        values = self.numbers(condition, "duration", required=required)
        for i in np.flatnonzero(values < 0)[:1]:
            raise DataError(
                f"{self.table.place(self.rows[condition][i], 'duration')} is {values[i]:g}. "
                "A duration must be 0 or more."
            )
        return values


def conditions_of(table: Table, column: str) -> list[str | None]:
    if column == NO_COLUMN and table.find(column) is None:
        return [ONE_CONDITION] * len(table)
    remedy = f"Name one with --condition-column, or give it '{NO_COLUMN}' to model all rows alike."
    return table.texts(column, remedy) if len(table) else []


def read_events(path: Path, column: str, ignored: Collection[str] = ()) -> EventTable:
    """Sort the rows by condition. Those with none, or an ignored one, are counted and skipped."""
    table = read_table(path)
    conditions = conditions_of(table, column)
    rows: dict[str, list[int]] = {}
    for row, condition in enumerate(conditions):
        if condition is not None and condition not in ignored:
            rows.setdefault(condition, []).append(row)
    if blank := conditions.count(None):
        cells = {
            row[table.find(column) or 0]
            for row, x in zip(table.rows, conditions, strict=True)
            if x is None
        }
        spelt = " or ".join(sorted(cell or "nothing" for cell in cells))
        warn(f"{path.name}: {blank} row(s) with {spelt} as {column} are not modelled.")
    if skipped := sum(condition in ignored for condition in conditions):
        warn(f"{path.name}: {skipped} row(s) of ignored conditions are not modelled.")
    if not len(table):
        warn(f"{path.name} lists no events.")
    return EventTable(table, rows)
