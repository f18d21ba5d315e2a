"""A node's variables, held in a pybids collection.

A pybids variable has `values`, and an `index` table with a row for each value. Variables of events
and of maps have a column `row` in it: the event's or map's number, which outlasts any filtering.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bidsapp.dataset.text import listed
from bidsapp.errors import listing, suggestion
from bidsapp.messages import warn
from bidsapp.model_files.schema import refuse


def values_of(variable: Any) -> Any:
    """Give a pybids variable's values as a flat array."""
    return np.asarray(variable.values).ravel()


def is_glob(pattern: str) -> bool:
    """Whether a name has a wildcard. Brackets do not count, since levels' names have them."""
    return "*" in pattern or "?" in pattern


def matches(name: str, pattern: str) -> bool:
    """Match a glob, whose brackets may also stand for themselves, as in group[T.*]."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, pattern.replace("[", "[[]"))


def columns_behind(name: str) -> list[str]:
    """List the columns of which a name may be a level: a.b.c may be one of a, or of a.b."""
    return [name[:i] for i, sign in enumerate(name) if sign == "."]


def respelt(name: str, known: Iterable[str]) -> str:
    """Give the known spelling of a whole-number level: pybids has x.1.0 if x has any n/a."""
    known = set(known)
    spellings = (name, re.sub(r"(?<=\d)\.0$", "", name), re.sub(r"(?<=\d)$", ".0", name))
    return next((x for x in spellings if x in known), name)


def unknown_rows(variable: Any) -> list[int]:
    """The rows that a variable lost for an n/a."""
    return getattr(variable, "unknown_rows", [])


def at_rows(variable: Any, rows: Any) -> Any:
    """Give a variable's values at these rows.

    Where it was filtered or split away a number is 0, and text is NaN. A row that it lost for an
    n/a is always NaN.
    """
    values = pd.Series(values_of(variable), variable.index["row"].to_numpy()).infer_objects()
    whole = values.reindex(rows, fill_value=0 if values.dtype.kind in "biuf" else np.nan)
    return whole.mask(whole.index.isin(unknown_rows(variable))).to_numpy()


class Variables:
    """A node's variables, found by name or glob.

    Attributes
    ----------
    where : str
        Names the node, for messages.
    collection : pybids collection
        Holds the variables.
    aliases : dict
        The variable that each of the drafts' names for a part of a Split stands for.
    may_lack_levels : bool
        Whether a level that a factored or split variable lacks is zero, and no error.
    """

    may_lack_levels = False

    def __init__(self, where: str, collection: Any) -> None:
        self.where, self.collection = where, collection
        # A factored or split variable by the prefix of its levels' names, for a level it lacks.
        self._factored: dict[str, Any] = {}
        self.aliases: dict[str, str] = {}

    @property
    def all(self) -> dict[str, Any]:
        """Every variable, by its name."""
        return self.collection.variables

    def fail(self, why: str) -> NoReturn:
        """Refuse the node."""
        refuse(self.where, why)

    def put(self, name: str, like: Any, values: Any) -> None:
        """Store values under a name, as a variable with the rows of the variable `like`."""
        self.all[name] = like.clone(name=name)
        self.all[name].values = pd.Series(values, name=name)

    def find(self, pattern: str) -> list[str]:
        """List the variables that a name or glob stands for, adding a lacking level as zeros."""
        if (name := respelt(pattern, self.all)) in self.all:
            return [name]
        if self.aliases.get(pattern) in self.all:
            return [self.aliases[pattern]]
        names = sorted(name for name in self.all if matches(name, pattern))
        if names or is_glob(pattern) or not self.may_lack_levels:
            return names
        for prefix, like in self._factored.items():
            if pattern.startswith(prefix):
                self.put(pattern, like, np.zeros(len(like.values)))
                return [pattern]
        return []

    def require(self, patterns: Any) -> list[str]:
        """Find each pattern's variables. Refuse an unknown name, and warn of an unmatched glob."""
        found = []
        for pattern in map(str, listed(patterns)):
            if not pattern.strip():  # a template's field that was never filled in
                continue
            names = self.find(pattern)
            if not names and not is_glob(pattern):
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
        """Name a transformation's result for each input, by its Output, prefix and suffix."""
        names = [str(name) for name in listed(arguments.get("output"))] or inputs
        if len(names) != len(inputs):
            self.fail(f"{listing(inputs)} need one Output each, not {listing(names)}")
        prefix, suffix = arguments.get("output_prefix", ""), arguments.get("output_suffix", "")
        return [f"{prefix}{name}{suffix}" for name in names]

    def is_sparse(self, name: str) -> bool:
        """Whether a variable's values belong to events or maps, and not to volumes."""
        return "row" in self.all[name].index

    def aligned(self, name: str, others: Any) -> dict[str, Any]:
        """Give the values of other variables, or of entities, at the rows of this one."""
        index = self.all[name].index
        rows = index["row"].to_numpy()
        columns = {}
        for other in map(str, listed(others)):
            if other in index and other not in self.all:  # an entity
                columns[other] = index[other].to_numpy()
                continue
            names = self.require(other)
            if not names or not self.is_sparse(names[0]):
                self.fail(f"{other!r} has no value for each row of {name!r}. Name a column")
            columns[other] = at_rows(self.all[names[0]], rows)
        return columns

    def keep_rows(self, name: str, output: str, rows: Any, unknown: Any = ()) -> None:
        """Copy a variable to `output`, with only the `rows` that are True.

        At the others it counts as 0, or as n/a where `unknown` is True.
        """
        self.all[output] = variable = self.all[name].clone(name=output)
        lost = variable.index["row"].to_numpy()[np.flatnonzero(unknown)]
        variable.unknown_rows = [*unknown_rows(variable), *lost]
        variable.select_rows(np.flatnonzero(rows))
        variable.values = variable.values.reset_index(drop=True)
        variable.index = variable.index.reset_index(drop=True)
