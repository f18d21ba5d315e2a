"""A model node's variables, held in a pybids collection."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bidsapp.dataset.text import listed
from bidsapp.errors import listing, suggestion
from bidsapp.messages import warn
from bidsapp.model_files.schema import refuse

NO_LEVEL = "n/a"


def values_of(variable: Any) -> Any:
    return np.asarray(variable.values).ravel()


def matches(name: str, pattern: str) -> bool:
    """Match a glob, whose brackets may also stand for themselves, as in group[T.*]."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, pattern.replace("[", "[[]"))


def unknown_rows(variable: Any) -> list[int]:
    """The rows that a variable lost for an n/a."""
    return getattr(variable, "unknown_rows", [])


def at_rows(variable: Any, rows: Any) -> Any:
    """A variable at these rows. A number is 0 where it was filtered or split away, but for n/a."""
    values = pd.Series(values_of(variable), variable.index["row"].to_numpy()).infer_objects()
    whole = values.reindex(rows, fill_value=0 if values.dtype.kind in "biuf" else np.nan)
    return whole.mask(whole.index.isin(unknown_rows(variable))).to_numpy()


def level_name(value: Any) -> str:
    if pd.isna(value):
        return NO_LEVEL
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


class Collection:
    """Variables, found by name or glob. Events and maps keep their number in the index's `row`."""

    may_lack_levels = False

    def __init__(self, where: str, collection: Any) -> None:
        self.where, self.collection = where, collection
        # A factored or split variable by the prefix of its levels' names, for a level it lacks.
        self._factored: dict[str, Any] = {}
        self.aliases: dict[str, str] = {}

    @property
    def all(self) -> dict[str, Any]:
        return self.collection.variables

    def fail(self, why: str) -> NoReturn:
        refuse(self.where, why)

    def put(self, name: str, like: Any, values: Any) -> None:
        self.all[name] = like.clone(name=name)
        self.all[name].values = pd.Series(values, name=name)

    def find(self, pattern: str) -> list[str]:
        """The variables that a name or glob stands for. A level that may be lacking is zero."""
        if pattern in self.all or self.aliases.get(pattern) in self.all:
            return [pattern if pattern in self.all else self.aliases[pattern]]
        found = sorted(name for name in self.all if matches(name, pattern))
        if found or set(pattern) & set("*?"):
            return found
        for prefix, like in self._factored.items() if self.may_lack_levels else ():
            if pattern.startswith(prefix):
                self.put(pattern, like, np.zeros(len(like.values)))
                return [pattern]
        return []

    def require(self, patterns: Any) -> list[str]:
        found = []
        for pattern in map(str, listed(patterns)):
            names = self.find(pattern)
            if not names and not set(pattern) & set("*?"):
                hint = suggestion(pattern, self.all)
                self.fail(
                    f"there is no variable {pattern!r}{hint}. "
                    f"There are {listing(sorted(self.all), 60)}"
                )
            if not names:
                warn(f"The model's {pattern!r} matches nothing.")
            found += names
        return found

    def outputs(self, inputs: Sequence[str], arguments: Mapping[str, Any]) -> list[str]:
        names = [str(name) for name in listed(arguments.get("output"))] or inputs
        if len(names) != len(inputs):
            self.fail(f"{listing(inputs)} need one Output each, not {listing(names)}")
        return [
            f"{arguments.get('output_prefix', '')}{x}{arguments.get('output_suffix', '')}"
            for x in names
        ]

    def has_rows(self, name: str) -> bool:
        """Whether a variable's values belong to events or maps, and not to volumes."""
        return "row" in self.all[name].index

    def aligned(self, name: str, others: Any) -> dict[str, Any]:
        """The values of other variables at the rows of this one."""
        found, rows = {}, self.all[name].index["row"].to_numpy()
        for other in map(str, listed(others)):
            if other in self.all[name].index and other not in self.all:
                found[other] = self.all[name].index[other].to_numpy()
                continue
            if not (match := self.require(other)) or not self.has_rows(match[0]):
                self.fail(f"{other!r} has no value for each row of {name!r}. Name a column")
            variable = self.all[match[0]]
            found[other] = at_rows(variable, rows)
        return found

    def keep_rows(self, name: str, output: str, rows: Any, unknown: Any = ()) -> None:
        """Leave a variable only these rows. At the others it is 0, or n/a where `unknown`."""
        self.all[output] = variable = self.all[name].clone(name=output)
        lost = variable.index["row"].to_numpy()[np.flatnonzero(unknown)]
        variable.unknown_rows = [*unknown_rows(variable), *lost]
        variable.select_rows(np.flatnonzero(rows))
        variable.values = variable.values.reset_index(drop=True)
        variable.index = variable.index.reset_index(drop=True)
