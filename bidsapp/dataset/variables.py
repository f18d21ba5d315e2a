"""The one lookup of variables: in participants.tsv, phenotype/, and the sessions and scans files.

A variable is asked for at some *units*, which are the rows of an analysis. A unit is given as the
entities of the scans behind it, all of one participant. Only the units' own cells are judged.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, NamedTuple

from bidsapp.dataset.levels import is_coded, level_key, meanings_of, plain, unify
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import is_number, to_number
from bidsapp.dataset.variable_files import (
    ID,
    PARTICIPANTS,
    Entities,
    Grain,
    VariableFile,
    applies,
    find_variable_files,
)
from bidsapp.errors import DataError, MissingInputError, UsageError, listing, suggestion
from bidsapp.messages import silenced, warn
from bidsapp.options.group import GroupOptions

Unit = Sequence[Entities]
# Without a kind, words and codes with Levels are a category, and other numbers are numbers.
Kind = Literal["category", "number"] | None


@dataclass(frozen=True)
class Variable:
    """A column's values at some units.

    Attributes
    ----------
    values : tuple of float, str or None
        A number or a level for each unit, or None where it has no value.
    gaps : tuple of str or None
        Why a unit has no value, as in "n/a for age".
    categorical : bool
        Whether the values are levels.
    coded : bool
        Whether they are numbers in the file, and levels only because its JSON has `Levels`.
    meanings : mapping
        What `Levels` says of each level.
    members : mapping
        The selected participants who have each level or number, also those who are in no unit.
    may_vary : bool
        Whether some table gives it by session or by scan.
    where : str
        Names its files, for messages.
    files : mapping
        The tables and JSON files that it was read from, by their BIDS URIs.
    """

    values: tuple[Any, ...]
    gaps: tuple[str | None, ...]
    categorical: bool
    coded: bool
    meanings: Mapping[str, str]
    members: Mapping[str, Collection[str]]
    may_vary: bool
    where: str
    files: Mapping[str, Path]

    def uncoded(self) -> "Variable":
        """Take codes as the numbers that they are in the file."""
        if not self.coded:
            return self
        values = tuple(None if code is None else to_number(code) for code in self.values)
        return replace(self, values=values, categorical=False, coded=False)

    def warn_of_codes(self, name: str, *, as_slope: bool) -> None:
        """Say how three codes or more are fitted. With two, either way gives the same test."""
        count = len(set(self.values) - {None})
        if not self.coded or count < 3:
            return
        said = f"{self.where}: the {count} numbers in {name!r} have Levels"
        if as_slope:
            warn(
                f"{said}, but this use of it needs a slope, so they are taken as a scale. If they "
                f"are one, pass --continuous {name}. If not, use it as a category."
            )
        else:
            warn(f"{said}, so it is a category. For a slope, pass --continuous {name}.")


class _Cell(NamedTuple):
    file: VariableFile
    row: int
    scope: Entities
    text: str | None


@dataclass
class _Source:
    """The files of one kind that have a column, such as all the sessions files."""

    column: str
    files: list[VariableFile] = field(default_factory=list)

    @property
    def grain(self) -> Grain:
        return self.files[0].grain

    @property
    def title(self) -> str:
        first = self.files[0]
        if first.path.name.startswith("sub-"):
            return f"the {first.prefix} files"
        return listing(file.path.relative_to(file.dataset.root).as_posix() for file in self.files)

    @property
    def where(self) -> str:
        if len(self.files) == 1:
            return str(self.files[0].path)
        return f"{self.files[0].dataset.root}, {self.title}"

    @cached_property
    def by_participant(self) -> dict[str, list[_Cell]]:
        cells: dict[str, list[_Cell]] = defaultdict(list)
        for file in self.files:
            texts = file.table.texts(self.column)
            for label, rows in file.rows.items():
                cells[label] += [_Cell(file, row, scope, texts[row]) for row, scope in rows.items()]
        return dict(cells)

    def cells(self, unit: Unit) -> list[_Cell]:
        """Give the cells of the rows that are about any of a unit's scans."""
        own = self.by_participant.get(str(unit[0]["sub"]), [])
        found: dict[tuple[VariableFile, int], _Cell] = {}
        for scan in unit:
            fitting = [cell for cell in own if applies(cell.scope, scan)]
            # A name with no acq means the scan that has none, if there is one, and else all.
            exact = [cell for cell in fitting if all(map(scan.get, cell.scope))]
            chosen = exact if exact and self.grain == Grain.SCAN else fitting
            found |= {(cell.file, cell.row): cell for cell in chosen}
        return list(found.values())

    def members(self, labels: Iterable[str], declared: Mapping[str, str]) -> dict[str, set[str]]:
        """Say who of these participants has each level in any row. No cell is judged."""
        pairs = [
            (x.text, who) for who in labels for x in self.by_participant.get(who, ()) if x.text
        ]
        with silenced():
            level = unify(self.column, (text for text, _ in pairs), declared, "")
        members = defaultdict(set)
        for text, who in pairs:
            members[level[text]].add(who)
        return dict(members)

    def place(self, cell: _Cell) -> str:
        return cell.file.table.place(cell.row, self.column)

    def gap(self, unit: Unit, name: str) -> str:
        """Say why a unit has no value."""
        if self.cells(unit):
            return f"n/a for {name}"
        if unit[0]["sub"] not in self.by_participant:
            return f"not in {self.title}"
        sessions = sorted({f"ses-{scan['ses']}" for scan in unit if scan.get("ses")})
        what = listing(sessions) if self.grain == Grain.SESSION and sessions else "its scans"
        return f"no row for {what} in {self.title}"


def _grain(unit: Unit) -> Grain:
    """Tell whether a unit is one run, one session, or neither."""
    if len(unit) == 1 and unit[0].get("run"):
        return Grain.SCAN
    sessions = {scan.get("ses") for scan in unit}
    return Grain.SESSION if len(sessions) == 1 and all(sessions) else Grain.PARTICIPANT


def _said(cells: Iterable[_Cell]) -> set[float | str]:
    return {level_key(cell.text) for cell in cells if cell.text}


def _warn_of_rivals(
    name: str, used: _Source, others: Sequence[_Source], units: Sequence[Unit]
) -> None:
    """Name the other files whose column of this name says something else."""
    for other in others:
        try:
            with silenced():
                pairs = [(_said(used.cells(x)), _said(other.cells(x))) for x in units]
        except DataError:  # a fault in a table that is not used
            continue
        differing = {x[0]["sub"] for x, (a, b) in zip(units, pairs, strict=True) if b and a != b}
        if differing:
            warn(
                f"{name} is taken from {used.title}, not from {other.title}, where it differs for "
                f"{listing(sorted(f'sub-{label}' for label in differing), 5)}. For that one, "
                f"write {other.files[0].prefix}.{other.column}."
            )


def _choose(name: str, sources: Sequence[_Source], units: Sequence[Unit]) -> _Source:
    """Take the table whose rows are most like the units, of those that have any value for them."""
    grain = min(map(_grain, units), default=Grain.PARTICIPANT)
    ranked = sorted(
        sources, key=lambda x: (x.grain > grain, abs(x.grain - grain), x.files[0].is_phenotype)
    )
    filled = (x for x in ranked if any(cell.text for unit in units for cell in x.cells(unit)))
    source = next(filled, ranked[0])
    _warn_of_rivals(name, source, [x for x in ranked if x is not source], units)
    return source


def _declared_levels(source: _Source, cells: Sequence[_Cell]) -> dict[str, str]:
    """Join the `Levels` of these cells' files, in which a code must have one meaning."""
    levels: dict[str, str] = {}
    firsts: dict[str, VariableFile] = {}
    for file in dict.fromkeys(cell.file for cell in cells):
        for code, meaning in file.levels(source.column).items():
            first = firsts.setdefault(code, file)
            if plain(levels.setdefault(code, meaning)) != plain(meaning):
                raise DataError(
                    f"By the Levels of {source.column!r}, {code} means {levels[code]!r} in "
                    f"{first.path} and {meaning!r} in {file.path}. Use one coding in both."
                )
    return levels


def _holds_words(name: str, source: _Source, cells: Sequence[_Cell]) -> bool:
    """Tell whether cells hold words. Words among numbers are refused."""
    others = [cell for cell in cells if not is_number(str(cell.text))]
    # Cells such as 89+ or 20-25 are no numbers, but may have been meant as such.
    has_words = any(not str(cell.text).lstrip("+-.,")[:1].isdigit() for cell in cells)
    if others and (len(others) < len(cells) or not has_words):
        raise DataError(
            f"{source.place(others[0])} holds {others[0].text!r} in a column that looks numeric. "
            f"Write a plain number or n/a, or pass --categorical {name}."
        )
    return bool(others)


def _numbers(source: _Source, cells: Sequence[_Cell]) -> dict[tuple[VariableFile, int], Any]:
    rows = defaultdict(list)
    for cell in cells:
        rows[cell.file].append(cell.row)
    return {
        (file, row): number
        for file, own in rows.items()
        for row, number in zip(own, file.table.numbers(source.column, own).tolist(), strict=True)
    }


def _one_value(source: _Source, unit: Unit, values: Sequence[tuple[_Cell, Any]]) -> Any:
    """Give a unit's value. Numbers are averaged over the sessions or runs that it combines."""
    by_scope: dict[frozenset[Any], tuple[_Cell, Any]] = {}
    who = f"sub-{unit[0]['sub']}"
    for cell, value in values:
        first, earlier = by_scope.setdefault(frozenset(cell.scope.items()), (cell, value))
        if earlier != value:
            names = " or ".join(f"{x.file.prefix}.{source.column}" for x in (first, cell))
            remedy = "Keep one row" if first.file is cell.file else f"Choose one, as {names}"
            raise DataError(
                f"{source.place(first)} gives {who} {first.text!r}, but {source.place(cell)} "
                f"gives {cell.text!r}. {remedy}."
            )
    distinct = [value for _, value in by_scope.values()]
    if len(set(distinct)) < 2:
        return distinct[0] if distinct else None
    parts = "runs" if source.grain == Grain.SCAN else "sessions"
    combined = source.grain == Grain.SCAN or all(scan.get("ses") for scan in unit)
    if combined and not isinstance(distinct[0], str):
        warn(
            f"{source.column} differs between the {parts} that enter a test together, so each "
            "participant's mean over them is used."
        )
        return fmean(distinct)
    why = f"these {parts} enter the test together" if combined else "its data name no session"
    raise DataError(
        f"{source.where}: {source.column!r} is {listing(dict.fromkeys(distinct), 5)} in the rows "
        f"of {who}, and {why}. Analyse one at a time, as with --session-label, or give each "
        f"participant one value in {PARTICIPANTS}."
    )


@dataclass(frozen=True)
class VariableLookup:
    """Finds the study's variables by name, in any letter case.

    A name means the column of the first dataset that has it, BIDS_DIR before the others. There the
    table wins whose rows are most like the units: a sessions file for a session's maps, and
    participants.tsv, then phenotype/, for a whole participant's. A prefix chooses another, as in
    `participants.age`, `sessions.age`, `scans.age` or, for phenotype/mood.tsv, `mood.age`.
    """

    study: Study

    @cached_property
    def _files(self) -> list[VariableFile]:
        datasets = reversed(self.study.datasets)
        return [file for x in datasets for file in find_variable_files(x, self.study.participants)]

    @cached_property
    def names(self) -> list[str]:
        """Every column, without a prefix."""
        return list(dict.fromkeys(title for file in self._files for title in file.header))

    def _sources(self, name: str) -> list[_Source]:
        having = [(file, name) for file in self._files if file.has(name)]
        if not having:
            prefixed = (x for x in self._files if name.lower().startswith(f"{x.prefix.lower()}."))
            having = [(x, rest) for x in prefixed if x.has(rest := name[len(x.prefix) + 1 :])]
        sources: dict[tuple[str, Grain], _Source] = {}
        for file, column in having:
            if file.dataset == having[0][0].dataset:
                kind = "phenotype" if file.is_phenotype else file.prefix
                sources.setdefault((kind, file.grain), _Source(column)).files.append(file)
        return list(sources.values())

    def has(self, name: str) -> bool:
        """Tell whether any table has this column."""
        return bool(self._sources(name))

    def require(self, names: Iterable[str]) -> None:
        """Refuse a name that no table has."""
        for name in names:
            if self.has(name):
                continue
            root = self.study.selection.bids_dir
            if not self._files:
                raise MissingInputError(
                    f"{root} has no {PARTICIPANTS}. Add one with the columns {ID} and {name}."
                )
            for file in self._files:
                if len(file.header) == 1 and name in file.header[0].split():
                    file.table.texts(name)  # says that spaces separate its columns
            raise DataError(
                f"{root} has no column {name!r}{suggestion(name, self.names)} in {PARTICIPANTS}, "
                f"phenotype/ or a sessions or scans file. There are {listing(self.names, 60)}."
            )

    def kinds(
        self, names: Iterable[str], options: GroupOptions, categories: Collection[str] = ()
    ) -> dict[str, Kind]:
        """Give each variable's kind by the flags, or by the caller's own `categories`."""
        # A misspelt name would leave its column to be fitted in the other way.
        self.require([*options.categorical, *options.continuous])
        categorical = {name.lower() for name in (*options.categorical, *categories)}
        continuous = {name.lower() for name in options.continuous}
        kinds: dict[str, Kind] = dict.fromkeys(names)
        for name in kinds:
            spellings = {name.lower(), *(x.column.lower() for x in self._sources(name))}
            if spellings & categorical and spellings & continuous:
                raise UsageError(f"{name!r} is named as a category and in --continuous. Keep one.")
            if spellings & categorical:
                kinds[name] = "category"
            elif spellings & continuous:
                kinds[name] = "number"
        return kinds

    def read(self, name: str, units: Sequence[Unit], kind: Kind = None) -> Variable:
        """Give a variable's value at each unit.

        Parameters
        ----------
        name : str
            The column.
        units : sequence of sequence of mapping
            For each unit, the entities of its scans, such as `[[run.entities] for run in runs]`.
        kind : {"category", "number"}, optional
            What to take it for, whatever it holds.
        """
        self.require([name])
        sources = self._sources(name)
        source = _choose(name, sources, units)
        found = [source.cells(unit) for unit in units]
        every = [cell for cells in found for cell in cells]
        for cell in every:
            if misfit := cell.file.table.misfits.get(cell.row):
                raise DataError(misfit)
        filled = [cell for cell in every if cell.text]
        texts = [str(cell.text) for cell in filled]
        declared = _declared_levels(source, filled)

        coded, categorical = False, kind == "category"
        if kind is None and all(map(is_number, texts)):
            coded = categorical = is_coded(name, set(texts), declared, source.where)
        elif kind is None:
            with silenced():
                levels = set(unify(name, texts, declared, "").values())
            categorical = len(meanings_of(levels, declared)) == len(levels)
            categorical = categorical or _holds_words(name, source, filled)
        if categorical:
            # The codes 01, 1.0 and 1e0 are the level 1.
            spelt = [plain(str(to_number(text))) for text in texts] if coded else texts
            level = unify(name, spelt, declared, source.where)
            value_of = {
                (cell.file, cell.row): level[x] for cell, x in zip(filled, spelt, strict=True)
            }
        else:
            value_of = _numbers(source, filled)

        values, gaps = [], []
        for unit, cells in zip(units, found, strict=True):
            own = [(cell, value_of[cell.file, cell.row]) for cell in cells if cell.text]
            values.append(_one_value(source, unit, own))
            gaps.append(None if own else source.gap(unit, name))
        used = dict.fromkeys(cell.file for cell in every) or source.files
        files = {file.uri(path): path for file in used for path in (file.path, *file.sidecars)}
        return Variable(
            tuple(values),
            tuple(gaps),
            categorical,
            coded,
            meanings_of(filter(None, values), declared) if categorical else {},
            source.members(self.study.participants, declared),
            any(each.grain > Grain.PARTICIPANT for each in sources),
            source.where,
            files,
        )
