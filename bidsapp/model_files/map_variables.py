"""A higher node's variables: a row for each incoming map, joined to its participant and session."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd
from bids.variables import BIDSVariableCollection, SimpleVariable

from bidsapp.dataset.formulas import INTERCEPT as FORMULA_INTERCEPT
from bidsapp.dataset.formulas import FormulaDesign, formula_columns, formula_design
from bidsapp.dataset.maps import EffectMap
from bidsapp.dataset.participants import is_categorical, read_traits
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import Table, read_table
from bidsapp.dataset.text import listed
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.model_files.schema import INTERCEPT, Node
from bidsapp.model_files.transformations import Variables
from bidsapp.model_files.variables import at_rows
from bidsapp.stages.secondlevel.options import SecondLevelOptions

_ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "run": "run", "acquisition": "acq"}


def modelled(node: Node, options: SecondLevelOptions) -> set[str]:
    """Every name or glob by which the node's model may mean a column or an entity."""
    keys = ("input", "by", "other", "target", "groupby")
    in_steps = (
        name for step in node.instructions for key in keys for name in listed(step.get(key))
    )
    flags = filter(None, [options.blocks, options.unequal_variances])
    formula = formula_columns(node.formula)[0] if node.formula else ()
    return set(map(str, [*node.x, *in_steps, *flags, *formula]))


def named_by(patterns: Collection[str], names: Iterable[str]) -> list[str]:
    return [x for x in names if x in patterns or any(fnmatchcase(x, each) for each in patterns)]


@dataclass
class Traits:
    """Looks up the columns that a node uses, and remembers which, and in which files."""

    study: Study
    node: Node
    options: SecondLevelOptions
    files: dict[str, Path] = field(default_factory=dict)
    columns: set[str] = field(default_factory=set)

    def _in_tables(self, tables: Iterable[Table]) -> list[str]:
        """The columns that the node means, as it spells them: a table may differ in letter case."""
        node, header = self.node, [name for table in tables for name in table.header]
        filtered = (key for edge in node.edges for key in edge.filters)
        wanted = {*modelled(node, self.options), *node.group_by, *filtered}
        others = wanted - {*header, *_ENTITIES, "contrast"}
        recased = sorted(x for x in others if x.lower() in {name.lower() for name in header})
        return list(dict.fromkeys([*named_by(wanted, header), *recased]))

    def _categories(self, names: Sequence[str]) -> set[str]:
        declared = formula_columns(self.node.formula)[1] if self.node.formula else set()
        labels = (self.options.blocks, self.options.unequal_variances)
        apart = {x for x in labels if x and x in names and x not in self.node.x}
        return {*declared.intersection(names), *self.options.group.categorical, *apart}

    def _of_participants(self, people: Sequence[str], timed: set[str]) -> dict[str, list[Any]]:
        """`timed` are the columns that the sessions files have given for every map."""
        paths = [each.root / "participants.tsv" for each in self.study.datasets]
        offered = self._in_tables(read_table(path) for path in paths if path.exists())
        if both := timed.intersection(offered):
            warn(f"{listing(sorted(both))} is taken from the sessions files, not participants.tsv.")
        if not (names := [name for name in offered if name not in timed]):
            return {}
        categories = self._categories(names) - timed
        traits = read_traits(self.study, names, categories, self.study.participants)
        self.files[traits.uri] = traits.table.path
        found = {}
        for name in traits.names:
            column = (traits.table.texts if name in traits.categorical else traits.table.numbers)(
                name
            )
            found[name] = [column[traits.rows[x]] if x in traits.rows else None for x in people]
        return found

    def _of_sessions(self, maps: Sequence[EffectMap]) -> dict[str, list[Any]]:
        """A column is of one kind for everyone, although each person has a file of their own."""
        dataset, scans = self.study.datasets[-1], [each.effect.entities for each in maps]
        paths = {
            x["sub"]: f"sub-{x['sub']}/sub-{x['sub']}_sessions.tsv" for x in scans if "ses" in x
        }
        tables = {
            who: read_table(path) for who in paths if (path := dataset.root / paths[who]).exists()
        }
        names, found = self._in_tables(tables.values()), {}
        for name in names:
            having = {who: table for who, table in tables.items() if table.find(name) is not None}
            category = name in self._categories(names) or is_categorical(having.values(), name)
            values: dict[tuple[str, str | None], Any] = {}
            for who, table in having.items():
                self.files[f"bids:{dataset.name}:{paths[who]}"] = table.path
                keys = [(who, (x or "").removeprefix("ses-")) for x in table.texts("session_id")]
                if len(set(keys)) < len(keys):
                    raise DataError(f"{table.path} lists a session twice. Keep one row for each.")
                values |= zip(keys, (table.texts if category else table.numbers)(name), strict=True)
            found[name] = [values.get((x["sub"], x.get("ses"))) for x in scans]
        return found

    def frame(self, maps: Sequence[EffectMap]) -> pd.DataFrame:
        """Entities under both of their names, the contrast, and the tables' columns."""
        frame = pd.DataFrame(
            {
                **{key: each.effect.value(key) for key in each.effect.entities},
                **{long: each.effect.value(key) for long, key in _ENTITIES.items()},
                "contrast": each.contrast,
            }
            for each in maps
        )
        timed = {k: v for k, v in self._of_sessions(maps).items() if k not in frame}
        whole = set(timed) if frame["session"].notna().all() else set()
        for name, values in (timed | self._of_participants(list(frame["sub"]), whole)).items():
            frame[name] = values
            self.columns.add(name)
        return frame


class MapVariables(Variables):
    """Each incoming contrast is also a variable, 1 at its maps."""

    def __init__(self, where: str, frame: pd.DataFrame, contrasts: Sequence[str]) -> None:
        self._count = len(frame)
        index = (
            frame[list(_ENTITIES)]
            .fillna("n/a")
            .reset_index(drop=True)
            .assign(row=range(len(frame)))
        )
        columns = {str(name): frame[name].to_numpy() for name in frame}
        columns |= {name: (frame["contrast"] == name).to_numpy(float) for name in contrasts}
        made = [
            SimpleVariable(name, index.assign(amplitude=x), "participants")
            for name, x in columns.items()
        ]
        super().__init__(where, BIDSVariableCollection(made))

    def column(self, name: str) -> Any:
        return at_rows(self.all[name], range(self._count))

    def table(self, node: Node) -> pd.DataFrame:
        """The columns that the design is made of, under the names that the node gives them."""
        patterns = (
            formula_columns(node.formula)[0]
            if node.formula
            else [x for x in node.x if x != INTERCEPT]
        )
        columns = {}
        for pattern in patterns:
            for name in self.require(pattern):
                columns[pattern if pattern in self.aliases else name] = self.column(name)
        return pd.DataFrame(columns, index=range(self._count)).infer_objects()


def design_of(node: Node, table: pd.DataFrame) -> tuple[FormulaDesign, list[str]]:
    """Make the design and name its columns. Without a Formula, categories get treatment coding."""
    terms = ["1" if INTERCEPT in node.x else "0", *(f"`{name}`" for name in table.columns)]
    design = formula_design(node.formula or " + ".join(terms), table)
    return design, [INTERCEPT if x == FORMULA_INTERCEPT else x for x in design.columns]
