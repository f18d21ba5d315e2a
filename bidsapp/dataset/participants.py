"""participants.tsv, joined by ID, as covariate columns."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import Table, in_order, is_number, read_table
from bidsapp.errors import AppError, DataError, MissingInputError, listing
from bidsapp.messages import silenced, warn
from bidsapp.methods.arrays import Floats

_ID = "participant_id"
_PLAIN = re.compile(r"\d+(\.0*)?")


@dataclass(frozen=True)
class Traits:
    """Some columns of participants.tsv. `rows` gives each listed participant's row."""

    table: Table
    uri: str
    rows: dict[str, int]
    names: tuple[str, ...]
    categorical: frozenset[str]

    @cached_property
    def _cells(self) -> dict[str, list[str | None]]:
        return {name: self.table.texts(name) for name in self.names}

    def lacks(self, participant: str) -> str | None:
        """Say why a participant cannot enter a model with these columns."""
        if participant not in self.rows:
            return "not in participants.tsv"
        row = self.rows[participant]
        blank = [name for name, cells in self._cells.items() if cells[row] is None]
        return f"n/a for {listing(blank)}" if blank else None

    def columns(self, participants: Sequence[str]) -> dict[str, Floats]:
        """Numbers as they are; for a category, an indicator of each level but the first."""
        rows, found = [self.rows[label] for label in participants], {}
        for name in self.names:
            if name not in self.categorical:
                found[name] = self.table.numbers(name, rows)
                continue
            cells = np.array(self.table.texts(name), dtype=object)[rows]
            levels = in_order(set(cells))
            meanings = {
                float(x) if _PLAIN.fullmatch(x) else " ".join(x.lower().split()) for x in levels
            }
            if len(levels) < 2 or len(meanings) < len(levels):
                raise DataError(
                    f"{self.table.path}: the levels of {name!r} among these people are "
                    f"{listing(levels)}. It needs two or more, each spelt in one way."
                )
            found |= {f"{name} {level}": (cells == level).astype(float) for level in levels[1:]}
        return found


def _rows(table: Table, known: Collection[str]) -> dict[str, int]:
    """Match IDs to folders, also where a spreadsheet took their `sub-` or their leading zeros."""
    stripped: dict[str, list[str]] = {}
    for label in known:
        stripped.setdefault(label.lstrip("0").lower(), []).append(label)
    rows: dict[str, int] = {}
    cells = table.texts(_ID)
    exact = {cell.removeprefix("sub-") for cell in cells if cell}
    for row, cell in enumerate(cells):
        if cell is None:
            raise DataError(f"{table.place(row, _ID)} is empty. Give every row its participant.")
        label = cell[4:] if cell.lower().startswith("sub-") else cell
        alike = stripped.get(label.lstrip("0").lower(), [])
        if label not in known and len(alike) == 1 and alike[0] not in exact:
            warn(f"{table.path}: some IDs match their folders only apart from case or zeros.")
            label = alike[0]
        if label in rows:
            raise DataError(f"{table.place(row, _ID)} lists sub-{label} again. Keep one row.")
        rows[label] = row
    return rows


def listed_participants(root: Path, known: Collection[str]) -> set[str] | None:
    """The labels in a dataset's participants.tsv, if it has one that can be read."""
    with suppress(AppError), silenced():  # a test that needs the table reports its faults
        return set(_rows(read_table(root / "participants.tsv"), known))
    return None


def is_categorical(tables: Iterable[Table], name: str) -> bool:
    """Whether a column holds words. One that mixes them with numbers is refused."""
    cells = [(x, row, cell) for x in tables for row, cell in enumerate(x.texts(name)) if cell]
    odd = [(table, row, cell) for table, row, cell in cells if not is_number(cell)]
    words = any(not cell.lstrip("+-.,")[:1].isdigit() for *_, cell in cells)
    if odd and (len(odd) < len(cells) or not words):
        table, row, cell = odd[0]
        raise DataError(
            f"{table.place(row, name)} holds {cell!r} in a column that looks numeric. "
            f"Write a plain number or n/a, or pass --categorical {name}."
        )
    return len(odd) == len(cells)


def read_traits(
    study: Study, names: Sequence[str], categorical: Collection[str], known: Collection[str]
) -> Traits:
    """Read the first participants.tsv that has these columns, BIDS_DIR's before the others."""
    tables = [
        (dataset, read_table(path))
        for dataset in reversed(study.datasets)
        if (path := dataset.root / "participants.tsv").exists() or path.is_symlink()
    ]
    if not tables:
        raise MissingInputError(
            f"{study.selection.bids_dir} has no participants.tsv. Add one with the columns "
            f"{_ID}, {listing(names)}."
        )
    complete = (pair for pair in tables if all(pair[1].find(name) is not None for name in names))
    dataset, table = next(complete, tables[0])
    for name in categorical:
        table.texts(name)  # refuses a misspelt one, whose column would be fitted as a number
    declared = {table.find(name) for name in categorical}
    kinds = frozenset(x for x in names if table.find(x) in declared or is_categorical([table], x))
    uri = f"bids:{dataset.name}:participants.tsv"
    rows = _rows(table, known)
    unselected = () if study.selection.participant_label else sorted(set(rows) - set(known))
    roots = [each.root for each in study.datasets]
    if extra := [x for x in unselected if not any((root / f"sub-{x}").is_dir() for root in roots)]:
        warn(
            f"{table.path} lists people who have no data: {listing(f'sub-{x}' for x in extra)}.",
            about=extra,
        )
    return Traits(table, uri, rows, tuple(dict.fromkeys(names)), kinds)
