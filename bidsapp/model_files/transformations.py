"""A model's instructions, run by pybids' transformations behind checks of our own.

The checks are there because pybids takes a missing value for true or for 1, pairs rows by their
position, loses the case of argument names, and runs queries and names as code.
"""

import glob
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from bids.modeling import transformations

from bidsapp.dataset.formulas import NO_LEVEL, level_name
from bidsapp.dataset.tables import in_order, is_number
from bidsapp.dataset.text import listed
from bidsapp.errors import counted, listing
from bidsapp.messages import warn
from bidsapp.model_files.queries import truth_of
from bidsapp.model_files.schema import fields_of
from bidsapp.model_files.variables import Variables, columns_behind, unknown_rows, values_of

# Each transformation's arguments, as pybids spells them.
ARGUMENTS = {
    **dict.fromkeys(("And", "Or", "Not", "Product", "Copy", "Rename", "Demean"), ()),
    **dict.fromkeys(("Concatenate", "Delete", "Select", "DropNA", "ToDense"), ()),
    "Assign": ("target", "input_attr", "target_attr"),
    "Convolve": ("model", "derivative", "dispersion", "fir_delays"),
    "Factor": ("constraint", "ref_level", "sep"),
    "Filter": ("query", "by"),
    "Lag": ("shift", "order", "mode", "constant", "difference"),
    "Orthogonalize": ("other",),
    "Replace": ("replace", "attribute"),
    "Scale": ("demean", "rescale", "replace_na"),
    "Split": ("by",),
    "Sum": ("weights",),
    "Threshold": ("threshold", "binarize", "above", "signed"),
}
_COMMON = ("output", "output_prefix", "output_suffix", "groupby", "dense")
# These make one variable of all their inputs. The others make one of each.
JOINING = ("And", "Concatenate", "Or", "Product", "Sum")
# The arguments that take one of a few words, and those that take true or false.
_KEYWORDS = {"attribute", "constraint", "input_attr", "target_attr", "replace_na", "mode"}
_SWITCHES = {
    *("derivative", "dispersion", "difference", "demean", "rescale"),
    *("binarize", "above", "signed", "dense"),
}
_CONSTRAINTS = ("none", "drop_one", "mean_zero")
_GROUP = "_group"


def without_outputs(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give a transformation's arguments without those that name its results."""
    return {key: value for key, value in arguments.items() if not key.startswith("output")}


class TransformableVariables(Variables):
    """Variables that take a node's instructions. `RunVariables` and `MapVariables` build on it."""

    def find(self, pattern: str) -> list[str]:
        """A name such as trial_type.face needs no Factor step, and then the column stays too."""
        if names := super().find(pattern):
            return names
        for column in columns_behind(pattern):
            if column in self.all and self.is_sparse(column) and f"{column}." not in self._factored:
                before = dict(self.all)
                self._factor(column, column, {})
                self.all.update(before)
                return super().find(pattern)
        return []

    def apply(self, instructions: Sequence[Mapping[str, Any]]) -> None:
        """Check and run each instruction in turn."""
        kinds = {kind.lower(): kind for kind in ARGUMENTS}
        for step in instructions:
            kind = kinds.get(str(step.get("name")).lower())
            if kind is None:
                self.fail(
                    f"the transformation {step.get('name')!r} is not supported. "
                    f"Use {listing(sorted(ARGUMENTS))}"
                )
            # The file's keys have lost their underscores.
            spelt = {key.replace("_", ""): key for key in (*ARGUMENTS[kind], *_COMMON)}
            for key in set(step) - {"name", "input", *spelt}:
                self.fail(f"{kind} has no argument {key!r}. It takes {listing(spelt)}")
            arguments = {spelt[key]: value for key, value in step.items() if key in spelt}
            for key in _KEYWORDS.intersection(arguments):
                if isinstance(arguments[key], str):
                    arguments[key] = arguments[key].lower()
            for key in _SWITCHES.intersection(arguments):
                if not isinstance(arguments[key], list):  # which has a value for each input
                    arguments[key] = self._switch(f"{kind}'s {key}", arguments[key])
            if inputs := self.require(step.get("input")):
                self.run(kind, inputs, arguments)

    def _switch(self, what: str, value: Any) -> bool:
        """Read true or false, which files also give as text."""
        text = str(value).lower()
        if text not in ("true", "false", "1", "0"):
            self.fail(f"{what} is {value!r}. Write true or false")
        if isinstance(value, str) and text in ("false", "0"):
            warn(f"{what} is the text {value!r}, and is taken as false. pybids takes it as true.")
        return text in ("true", "1")

    def run(self, kind: str, inputs: list[str], arguments: dict[str, Any]) -> None:
        """Run one transformation: by a method here if pybids needs help with it, else by pybids."""
        if kind in ("Convolve", "ToDense", "Lag") or arguments.pop("dense", False):
            self.fail(f"{kind} here needs time series, and this node has maps")
        if kind == "Concatenate":
            self._concatenate(inputs, arguments)
            return
        methods: dict[str, Callable[[str, str, Mapping[str, Any]], None]] = {
            "DropNA": self._drop_na,
            "Factor": self._factor,
            "Filter": self._filter,
            "Replace": self._replace,
            "Split": self._split,
        }
        if all(map(self.is_sparse, inputs)):
            methods["Orthogonalize"] = self._orthogonalize
            if kind in ("Demean", "Scale") and arguments.get("groupby"):
                methods[kind] = partial(self._within_groups, kind)
        if kind not in methods:
            self.through_pybids(kind, inputs, arguments)
            return
        for name, output in zip(inputs, self.outputs(inputs, arguments), strict=True):
            methods[kind](name, output, arguments)

    def _check_pairing(self, kind: str, inputs: list[str], arguments: Mapping[str, Any]) -> None:
        """Refuse to combine variables whose rows differ, since pybids pairs rows by position."""
        targets = self.require(arguments.get("target"))
        combined = [inputs] if kind in JOINING else zip(inputs, cycle(targets))
        for names in combined:
            if len({tuple(self.all[x].index["row"]) for x in names if self.is_sparse(x)}) > 1:
                self.fail(
                    f"{kind} needs the same rows in {listing(names)}. Do it before the Filter, "
                    "Split or DropNA that left them different ones"
                )

    def through_pybids(self, kind: str, inputs: list[str], arguments: dict[str, Any]) -> None:
        """Run pybids' own transformation. Where it makes a value of an n/a, put the n/a back."""
        self._check_pairing(kind, inputs, arguments)
        for key in {"other", "target"} & set(arguments):
            arguments[key] = [glob.escape(name) for name in self.require(arguments[key])]
        if "groupby" in arguments:
            arguments["groupby"] = listed(arguments["groupby"])
        joining = kind in JOINING
        outputs = listed(arguments.get("output"))
        if outputs and len(outputs) != (1 if joining else len(inputs)):
            self.fail(f"{kind} of {listing(inputs)} cannot have the Output {listing(outputs)}")
        lacking = [pd.isna(values_of(self.all[name])) for name in inputs]
        function = getattr(transformations, f"{kind}_" if kind in ("And", "Or") else kind)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                function(self.collection, [glob.escape(name) for name in inputs], **arguments)
        except (ValueError, TypeError, LookupError, AttributeError, AssertionError) as error:
            self.fail(f"{kind} of {listing(inputs)} failed: {str(error).rstrip('.')}")
        if joining or kind in ("Not", "Threshold"):
            names = self.outputs(outputs if joining else inputs, arguments)
            if joining:
                lacking = [np.any(lacking, axis=0)]
            for name, gaps in zip(names, lacking, strict=True):
                values = np.where(gaps, np.nan, values_of(self.all[name]).astype(float))
                self.put(name, self.all[name], values)

    def _levels_at(self, name: str, others: Any) -> dict[str, list[str]]:
        """Give the levels of other variables, or of entities, at the rows of this one."""
        columns = self.aligned(name, others)
        return {key: list(map(level_name, values)) for key, values in columns.items()}

    def _within_groups(
        self, kind: str, name: str, output: str, arguments: Mapping[str, Any]
    ) -> None:
        """pybids groups only by a variable's index, so other variables' levels go there."""
        keys = [str(key) for key in listed(arguments["groupby"])]
        groups = self._levels_at(name, keys)
        lacking = np.zeros(len(self.all[name].index), dtype=bool)
        for key in keys:
            if key not in self.all[name].index:  # an entity may be absent
                lacking |= np.array(groups[key]) == NO_LEVEL
        if lacking.any():
            warn(f"{output!r} leaves out {counted(lacking.sum(), 'row')} with no {listing(keys)}.")
        self.keep_rows(name, output, ~lacking, unknown=lacking)
        cells = [repr(cell) for cell in zip(*groups.values(), strict=True)]
        self.all[output].index[_GROUP] = np.array(cells)[~lacking]
        self.through_pybids(kind, [output], {**without_outputs(arguments), "groupby": _GROUP})

    def _concatenate(self, inputs: list[str], arguments: Mapping[str, Any]) -> None:
        """Join each row's levels with underscores, as bidspm does. A row with an n/a gets n/a."""
        self._check_pairing("Concatenate", inputs, arguments)
        outputs = listed(arguments.get("output"))
        if len(outputs) != 1:
            self.fail(f"Concatenate of {listing(inputs)} needs one Output")
        rows = zip(*map(self.levels, inputs), strict=True)
        joined = [np.nan if NO_LEVEL in row else "_".join(row) for row in rows]
        self.put(str(outputs[0]), self.all[inputs[0]], np.array(joined, dtype=object))

    def _filter(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        query = str(arguments.get("query", ""))
        try:
            rows = truth_of(query, self.aligned(name, [name, *listed(arguments.get("by"))]))
        except ValueError as error:
            self.fail(f"cannot use the Query {query[:200]!r}: {error}")
        if unknown := int(np.isnan(rows).sum()):
            warn(
                f"{output!r} leaves out {counted(unknown, 'row')} with n/a for the Query {query!r}."
            )
        self.keep_rows(name, output, rows == 1, unknown=np.isnan(rows))

    def _drop_na(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        lacking = pd.isna(values_of(self.all[name]))
        self.keep_rows(name, output, ~lacking, unknown=lacking)

    def _orthogonalize(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """As in pybids, the intercept is fitted but not taken out. A row with an n/a gets n/a."""
        others = self.require(arguments.get("other"))
        if not others:
            self.fail("Orthogonalize needs Other")
        columns = [values_of(self.all[name]), *self.aligned(name, others).values()]
        try:
            table = np.array(columns, float)  # (variable, row)
        except ValueError:
            self.fail(f"Orthogonalize of {name} needs numbers, also in {listing(others)}")
        complete = np.isfinite(table).all(axis=0)
        groups = self.aligned(name, arguments.get("groupby")).values()
        cells = np.array([repr([group[i] for group in groups]) for i in range(len(complete))])
        result = np.full(table.shape[1], np.nan)
        for cell in np.unique(cells[complete]):
            rows = complete & (cells == cell)
            design = np.column_stack([*table[1:, rows], np.ones(rows.sum())])
            slopes = np.linalg.lstsq(design, table[0, rows])[0][:-1]
            result[rows] = table[0, rows] - slopes @ table[1:, rows]
        self.put(output, self.all[name], result)

    def _replacements(self, given: Any) -> dict[Any, Any]:
        """Read Replace's old and new values. Only in a list of pairs can an old one be a number."""
        if not isinstance(given, dict):
            pairs = [fields_of(self.where, pair, ("Key", "Value")) for pair in listed(given)]
            if not pairs or not all(isinstance(x.get("key"), str | int | float) for x in pairs):
                self.fail('Replace needs old and new values, as in "Replace": {"left": -1}')
            given = {pair["key"]: pair.get("value") for pair in pairs}
        return {
            np.nan if old == NO_LEVEL else old: np.nan if new in (NO_LEVEL, None) else new
            for old, new in given.items()
        }

    def _replace(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """As in pybids, the text "1" does not match the number 1."""
        pairs = self._replacements(arguments.get("replace"))
        attribute = arguments.get("attribute", "value")
        numeric = attribute != "value" or values_of(self.all[name]).dtype.kind in "biuf"
        idle = [old for old in pairs if numeric and isinstance(old, str) and is_number(old)]
        if idle:
            warn(
                f"Replace leaves the number {listing(idle)} in {name!r} as it is, as pybids does, "
                f'since its key is text. To replace it, write "Replace": [{{"Key": {idle[0]}, '
                '"Value": ...}].'
            )
        self.through_pybids(
            "Replace", [name], {"replace": pairs, "attribute": attribute, "output": output}
        )
        self.put(output, self.all[output], self.all[output].values.infer_objects().values)

    def _split(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """Name each part both as pybids does now, x.by[level], and as drafts did, x.level."""
        by = self._levels_at(name, arguments.get("by"))
        if not by:
            self.fail("Split needs By")
        cells = list(zip(*by.values(), strict=True))  # each row's combination of levels
        unknown = [NO_LEVEL in cell for cell in cells]
        self._factored[f"{output}."] = self.all[name]
        for cell in sorted({cell for cell in cells if NO_LEVEL not in cell}):
            part = ".".join(f"{key}[{level}]" for key, level in zip(by, cell, strict=True))
            self.keep_rows(name, f"{output}.{part}", [each == cell for each in cells], unknown)
            self.aliases[".".join([output, *cell])] = f"{output}.{part}"

    def _factor(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """Make an indicator for each level. n/a is no level."""
        if output != name:
            self.fail("Factor takes no Output. Copy the variable first")
        levels = self.levels(name)
        constraint = arguments.get("constraint", "none")
        if constraint not in _CONSTRAINTS:
            self.fail(f"Factor has no Constraint {constraint!r}. Use {listing(_CONSTRAINTS)}")
        arguments = dict(arguments)
        if "ref_level" in arguments:
            arguments["ref_level"] = level_name(arguments["ref_level"])
        if constraint != "none" and levels:
            if NO_LEVEL in levels:
                self.fail(
                    f"Factor with a Constraint cannot take the n/a in {name!r}. Use DropNA first"
                )
            first = arguments.setdefault("ref_level", in_order(set(levels))[0])
            if first not in levels:
                self.fail(f"{name!r} lacks its reference level {first!r}. Choose another RefLevel")

        variable, before = self.all[name], set(self.all)
        prefix = name + str(arguments.get("sep", "."))
        self._factored[prefix] = variable
        self.put(name, variable, np.array(levels, dtype=object))
        self.through_pybids("Factor", [name], arguments)
        self.all.pop(prefix + NO_LEVEL, None)
        indicators = set(self.all) - before
        for indicator in indicators:
            self.all[indicator].unknown_rows = unknown_rows(variable)
        self.handle_no_level(name, indicators, np.array(levels) == NO_LEVEL)

    def levels(self, name: str) -> list[str]:
        """Give a variable's level at each of its rows."""
        return [level_name(value) for value in values_of(self.all[name])]

    def handle_no_level(self, name: str, indicators: set[str], rows: Any) -> None:
        """Make a factored variable's indicators n/a at the `rows` where it had no level."""
        for indicator in indicators:
            variable = self.all[indicator]
            self.put(indicator, variable, np.where(rows, np.nan, values_of(variable)))
