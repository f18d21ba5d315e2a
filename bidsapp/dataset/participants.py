"""participants.tsv, joined by ID, as covariate columns."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import TextTable, in_order, is_number, read_table
from bidsapp.errors import AppError, DataError, MissingInputError, listing
from bidsapp.messages import silenced, warn
from bidsapp.methods.arrays import Floats

_ID = "participant_id"
_WHOLE_NUMBER = re.compile(r"\d+(\.0*)?")


@dataclass(frozen=True)
class Traits:
    """Some columns of participants.tsv.

    Attributes
    ----------
    table : TextTable
        The whole file.
    uri : str
        Its BIDS URI.
    rows : dict of str to int
        Each listed participant's row, by the label of their folder.
    names : tuple of str
        The columns that were asked for.
    categorical : frozenset of str
        Those of them that hold categories.
    """

    table: TextTable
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

    def labels(self, name: str | None, participants: Sequence[str]) -> tuple[str, ...]:
        """Give the participants' cells in one column as text, or nothing if none is named."""
        if not name:
            return ()
        cells = self.table.texts(name)
        return tuple(str(cells[self.rows[label]]) for label in participants)

    def columns(
        self, participants: Sequence[str], names: Sequence[str] | None = None
    ) -> dict[str, Floats]:
        """Give columns for a design matrix.

        Parameters
        ----------
        participants : sequence of str
            The labels of participants who lack no value.
        names : sequence of str, optional
            Some of the columns. By default, all.

        Returns
        -------
        dict of str to ndarray, shape (participants,)
            Numbers as they are. For a category, an indicator of each level but the first, named
            as in "sex M".
        """
        rows = [self.rows[label] for label in participants]
        columns = {}
        for name in self.names if names is None else names:
            if name not in self.categorical:
                columns[name] = self.table.numbers(name, rows)
                continue
            cells = np.array(self.table.texts(name), dtype=object)[rows]
            levels = in_order(set(cells))
            if len(levels) < 2 or len(set(map(_meaning, levels))) < len(levels):
                raise DataError(
                    f"{self.table.path}: the levels of {name!r} among these participants are "
                    f"{listing(levels)}. It needs two or more, each spelt in one way."
                )
            for level in levels[1:]:
                columns[f"{name} {level}"] = (cells == level).astype(float)
        return columns


def _meaning(level: str) -> float | str:
    """Reduce a level to what its other spellings share: 1 and 1.0, or Male and male."""
    return float(level) if _WHOLE_NUMBER.fullmatch(level) else " ".join(level.lower().split())


def _rows(table: TextTable, known: Collection[str]) -> dict[str, int]:
    """Match IDs to folders, also where a spreadsheet took their `sub-` or their leading zeros."""
    by_bare_label: dict[str, list[str]] = {}
    for label in known:
        by_bare_label.setdefault(label.lstrip("0").lower(), []).append(label)
    rows: dict[str, int] = {}
    cells = table.texts(_ID)
    listed = {cell.removeprefix("sub-") for cell in cells if cell}
    for row, cell in enumerate(cells):
        if cell is None:
            raise DataError(f"{table.place(row, _ID)} is empty. Give every row its participant.")
        label = cell[4:] if cell.lower().startswith("sub-") else cell
        alike = by_bare_label.get(label.lstrip("0").lower(), [])
        if label not in known and len(alike) == 1 and alike[0] not in listed:
            warn(f"{table.path}: some IDs match their folders only apart from case or zeros.")
            label = alike[0]
        if label in rows:
            raise DataError(f"{table.place(row, _ID)} lists sub-{label} again. Keep one row.")
        rows[label] = row
    return rows


def listed_participants(root: Path, known: Collection[str]) -> set[str] | None:
    """Give the labels in a dataset's participants.tsv, if it has one that can be read."""
    with suppress(AppError), silenced():  # a test that needs the table reports its faults
        return set(_rows(read_table(root / "participants.tsv"), known))
    return None


def is_categorical(tables: Iterable[TextTable], name: str) -> bool:
    """Tell whether a column holds words. One that mixes them with numbers is refused."""
    cells = [
        (table, row, cell) for table in tables for row, cell in enumerate(table.texts(name)) if cell
    ]
    others = [(table, row, cell) for table, row, cell in cells if not is_number(cell)]
    # Cells such as 1,5 or 20-25 are no numbers, but may have been meant as such.
    has_words = any(not cell.lstrip("+-.,")[:1].isdigit() for *_, cell in cells)
    if others and (len(others) < len(cells) or not has_words):
        table, row, cell = others[0]
        raise DataError(
            f"{table.place(row, name)} holds {cell!r} in a column that looks numeric. "
            f"Write a plain number or n/a, or pass --categorical {name}."
        )
    return len(others) == len(cells)


def _warn_of_listed_only(study: Study, table: TextTable, labels: Iterable[str]) -> None:
    """Name those of the listed participants who have a folder in no dataset."""
    absent = [
        label
        for label in sorted(labels)
        if not any((dataset.root / f"sub-{label}").is_dir() for dataset in study.datasets)
    ]
    if absent:
        names = listing(f"sub-{label}" for label in absent)
        warn(f"{table.path} lists participants who have no data: {names}.", about=absent)


def read_traits(
    study: Study, names: Sequence[str], categorical: Collection[str], known: Collection[str]
) -> Traits:
    """Read the first participants.tsv that has these columns, BIDS_DIR's before the others.

    Parameters
    ----------
    study : Study
        The datasets to look in.
    names : sequence of str
        The columns.
    categorical : collection of str
        Columns that hold categories even if they hold numbers.
    known : collection of str
        The labels of the participants' folders, to match the table's IDs to.
    """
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
    categories = frozenset(
        name for name in names if table.find(name) in declared or is_categorical([table], name)
    )
    rows = _rows(table, known)
    if not study.selection.participant_label:
        _warn_of_listed_only(study, table, set(rows) - set(known))
    uri = f"bids:{dataset.name}:participants.tsv"
    return Traits(table, uri, rows, tuple(dict.fromkeys(names)), categories)
