"""A higher node's variables: a row for each incoming map, joined to its participant and session."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from bids.variables import BIDSVariableCollection, SimpleVariable

from bidsapp.dataset.formulas import INTERCEPT as FORMULA_INTERCEPT
from bidsapp.dataset.formulas import (
    FormulaDesign,
    arithmetic_columns,
    formula_columns,
    formula_design,
    level_name,
)
from bidsapp.dataset.levels import level_called
from bidsapp.dataset.maps import EffectMap, scans_of
from bidsapp.dataset.study import Study
from bidsapp.dataset.text import listed
from bidsapp.dataset.variables import Variable, VariableLookup
from bidsapp.model_files.schema import INTERCEPT, Node
from bidsapp.model_files.transformations import TransformableVariables
from bidsapp.model_files.variables import at_rows, columns_behind, matches, values_of
from bidsapp.stages.secondlevel.options import SecondLevelOptions

# By column, what its `Levels` say of each level.
Meanings = Mapping[str, Mapping[str, str]]
_QUOTED = re.compile(r"""(["'])([^"'\\]*)\1""")
_ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "run": "run", "acquisition": "acq"}


def modelled(node: Node, options: SecondLevelOptions) -> set[str]:
    """Give every name or glob by which the node's model may mean a column or an entity."""
    names = {*node.x, *filter(None, [options.blocks, options.unequal_variances])}
    for step in node.instructions:
        for key in ("input", "by", "other", "target", "groupby"):
            names.update(map(str, listed(step.get(key))))
    if node.formula:
        names.update(formula_columns(node.formula)[0])
    return names.union(*map(columns_behind, names))


def named_by(patterns: Collection[str], names: Iterable[str]) -> list[str]:
    """List the names that any of the patterns, each a name or a glob, stands for."""
    return [x for x in names if x in patterns or any(fnmatchcase(x, each) for each in patterns)]


@dataclass
class MapColumns:
    """Looks up the columns that a node uses, in the study's tables.

    Attributes
    ----------
    variables : dict
        Those of the latest frame, by the node's names for them.
    files : dict
        The files that have been used so far, by their BIDS URIs.
    """

    study: Study
    node: Node
    options: SecondLevelOptions
    variables: dict[str, Variable] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)

    @cached_property
    def _lookup(self) -> VariableLookup:
        return VariableLookup(self.study)

    @property
    def meanings(self) -> Meanings:
        """What `Levels` says of the levels of the latest frame's columns."""
        return {name: variable.meanings for name, variable in self.variables.items()}

    def _in_tables(self, wanted: Collection[str], frame: pd.DataFrame) -> list[str]:
        """The columns that these names mean, as they spell them. The maps' own entities win."""
        taken = {INTERCEPT, *frame.dropna(axis=1, how="all")}
        patterns = set(wanted) - taken
        if not patterns:
            return []
        globbed = named_by(patterns, self._lookup.names)
        in_any_case = filter(self._lookup.has, sorted(patterns - set(_ENTITIES)))
        return [name for name in dict.fromkeys([*globbed, *in_any_case]) if name not in taken]

    def _categories(self) -> set[str]:
        """The columns that the node's use of them makes categories, even if they hold numbers."""
        declared = formula_columns(self.node.formula)[1] if self.node.formula else set()
        flagged = filter(None, [self.options.blocks, self.options.unequal_variances])
        return declared | (set(flagged) - set(self.node.x))

    def frame(
        self, maps: Sequence[EffectMap], wanted: Collection[str] | None = None
    ) -> pd.DataFrame:
        """Give a row for each map: entities under both names, contrast, and the tables' columns.

        These are the `wanted` ones, or else all that the node models or groups by. Codes stay
        numbers, which is how transformations expect them.
        """
        frame = pd.DataFrame(
            {
                **{key: each.effect.value(key) for key in each.effect.entities},
                **{long: each.effect.value(key) for long, key in _ENTITIES.items()},
                "contrast": each.contrast,
            }
            for each in maps
        )
        if wanted is None:
            wanted = {*modelled(self.node, self.options), *self.node.group_by}
        self.variables = {}
        names = self._in_tables(wanted, frame)
        if not names:
            return frame
        units = [scans_of([each]) for each in maps]
        for name, kind in self._lookup.kinds(names, self.options.group, self._categories()).items():
            variable = self.variables[name] = self._lookup.read(name, units, kind)
            self.files |= variable.files
            frame[name] = list(variable.uncoded().values)
        return frame

    def with_categories(self, table: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        """Make categories of the design's columns that hold codes with `Levels`.

        One stays a number if the node computes with it, or tests its slope by its bare name.
        `table` is what the node's transformations made of `frame`.
        """
        node = self.node
        slopes = node.conditions
        slopes |= arithmetic_columns(node.formula) if node.formula else set()
        for name, variable in self.variables.items():
            if variable.coded and name in table:
                as_read = list(map(level_name, table[name])) == list(map(level_name, frame[name]))
                as_slope = name in slopes or not as_read
                variable.warn_of_codes(name, as_slope=as_slope)
                if not as_slope:
                    table = table.assign(**{name: table[name].map(level_name, na_action="ignore")})
        return table


class MapVariables(TransformableVariables):
    """The variables of a group of maps: each column of their `frame`, and each of the `contrasts`.

    A contrast's variable is 1 at its maps, and 0 at the others. The lookup has made one level of
    spellings such as M and male, so the node may name it by any of them, or by its `meanings`.
    """

    def __init__(
        self, where: str, frame: pd.DataFrame, contrasts: Sequence[str], meanings: Meanings
    ) -> None:
        self._count, self._meanings = len(frame), meanings
        index = frame[list(_ENTITIES)].fillna("n/a").reset_index(drop=True)
        index["row"] = range(len(frame))
        columns = {str(name): frame[name].to_numpy() for name in frame}
        columns |= {name: (frame["contrast"] == name).to_numpy(float) for name in contrasts}
        variables = [
            SimpleVariable(name, index.assign(amplitude=values), "participants")
            for name, values in columns.items()
        ]
        super().__init__(where, BIDSVariableCollection(variables))

    def find(self, pattern: str) -> list[str]:
        """Find sex.M also as sex.male."""
        if names := super().find(pattern):
            return names
        for column in columns_behind(pattern):
            prefix = f"{column}."
            levels = [x.removeprefix(prefix) for x in self.all if x.startswith(prefix)]
            declared = self._meanings.get(column, {})
            name = prefix + level_called(pattern.removeprefix(prefix), column, levels, declared)
            if name in self.all:
                return [name]
        return []

    def _as_spelt_in(self, columns: Sequence[str], text: Any) -> Any:
        """Give a word as the tables' columns spell it, if they have it in another spelling only."""
        found = set()
        for column in set(columns) & self._meanings.keys() & self.all.keys():
            levels = {x for x in values_of(self.all[column]) if isinstance(x, str)}
            found |= {level_called(str(text), column, levels, self._meanings[column])} & levels
        return found.pop() if isinstance(text, str) and len(found) == 1 else text

    def _factor(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        if "ref_level" in arguments:
            level = self._as_spelt_in([name], arguments["ref_level"])
            arguments = {**arguments, "ref_level": level}
        super()._factor(name, output, arguments)

    def _filter(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        columns = [name, *map(str, listed(arguments.get("by")))]
        query = str(arguments.get("query", ""))
        for quote, word in _QUOTED.findall(query):
            if (level := self._as_spelt_in(columns, word)) != word:
                query = query.replace(f"{quote}{word}{quote}", repr(level))
        super()._filter(name, output, {**arguments, "query": query})

    def _replace(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        pairs = self._replacements(arguments.get("replace"))
        others = {self._as_spelt_in([name], old): new for old, new in pairs.items()}
        super()._replace(name, output, {**arguments, "replace": others | pairs})

    def column(self, name: str) -> Any:
        """Give a variable's value for each map."""
        return at_rows(self.all[name], range(self._count))

    def table(self, node: Node) -> pd.DataFrame:
        """The columns that the design is made of, under the names that the node gives them."""
        patterns = [name for name in node.x if name != INTERCEPT]
        if node.formula:
            patterns, _ = formula_columns(node.formula)
        columns = {}
        for pattern in patterns:
            for name in self.require(pattern):
                columns[name if matches(name, pattern) else pattern] = self.column(name)
        return pd.DataFrame(columns, index=range(self._count)).infer_objects()


def design_of(node: Node, table: pd.DataFrame) -> tuple[FormulaDesign, list[str]]:
    """Make the design and name its columns. Without a Formula, categories get treatment coding."""
    # A column of numbers is a category if a contrast names its levels, as in group.1.
    named = {x for name in node.conditions - set(table) for x in columns_behind(name)}
    table = table.assign(**{x: table[x].map(level_name) for x in named.intersection(table)})
    terms = ["1" if INTERCEPT in node.x else "0", *(f"`{name}`" for name in table.columns)]
    design = formula_design(node.formula or " + ".join(terms), table)
    return design, [INTERCEPT if x == FORMULA_INTERCEPT else x for x in design.columns]
