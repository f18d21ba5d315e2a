"""A model's instructions, run by pybids' transformations behind checks of our own.

The checks are there because pybids takes a missing value for true or for 1, pairs rows by their
position, loses the case of argument names, and runs queries and names as code.
"""

import glob
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from bids.modeling import transformations

from bidsapp.dataset.tables import in_order, is_number
from bidsapp.dataset.text import listed
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.model_files.queries import truth_of
from bidsapp.model_files.variables import NO_LEVEL, Collection, level_name, unknown_rows, values_of

# Each transformation's arguments, as pybids spells them.
ARGUMENTS = {
    **dict.fromkeys(("And", "Or", "Not", "Product", "Copy", "Rename", "Demean"), ()),
    **dict.fromkeys(("Delete", "Select", "DropNA", "ToDense"), ()),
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
JOINING = ("And", "Or", "Product", "Sum")
_CONSTRAINTS = ("none", "drop_one", "mean_zero")
_GROUP = "_group"


class Variables(Collection):
    """A collection under transformation. Time series and maps each specialise it."""

    def apply(self, instructions: Sequence[Mapping[str, Any]]) -> None:
        for step in instructions:
            kinds = {kind.lower(): kind for kind in ARGUMENTS}
            kind = kinds.get(str(step.get("name")).lower()) or self.fail(
                f"the transformation {step.get('name')!r} is not supported. "
                f"Use {listing(sorted(ARGUMENTS))}"
            )
            spelt = {key.replace("_", ""): key for key in (*ARGUMENTS[kind], *_COMMON)}
            for key in set(step) - {"name", "input", *spelt}:
                self.fail(f"{kind} has no argument {key!r}. It takes {listing(spelt)}")
            arguments = {spelt[key]: value for key, value in step.items() if key in spelt}
            if inputs := self.require(step.get("input")):
                self.run(kind, inputs, arguments)

    def run(self, kind: str, inputs: list[str], arguments: dict[str, Any]) -> None:
        if kind in ("Convolve", "ToDense", "Lag") or arguments.pop("dense", False):
            self.fail(f"{kind} here needs time series, and this node has maps")
        own, rowed = (
            kind in ("Filter", "Split", "Factor", "DropNA"),
            all(map(self.has_rows, inputs)),
        )
        if own or (kind == "Orthogonalize" and rowed):
            for name, output in zip(inputs, self.outputs(inputs, arguments), strict=True):
                getattr(self, f"_{kind.lower()}")(name, output, arguments)
        elif kind in ("Demean", "Scale") and arguments.get("groupby") and rowed:
            for name, output in zip(inputs, self.outputs(inputs, arguments), strict=True):
                self._within_groups(kind, name, output, arguments)
        elif kind == "Replace":
            for name, output in zip(inputs, self.outputs(inputs, arguments), strict=True):
                self.through_pybids(kind, [name], self._replacing(name, output, arguments))
                self.put(output, self.all[output], self.all[output].values.infer_objects().values)
        else:
            self.through_pybids(kind, inputs, arguments)

    def _check_pairing(self, kind: str, inputs: list[str], arguments: Mapping[str, Any]) -> None:
        targets = self.require(arguments.get("target"))
        for names in [inputs] if kind in JOINING else zip(inputs, cycle(targets)):
            if len({tuple(self.all[x].index["row"]) for x in names if self.has_rows(x)}) > 1:
                self.fail(
                    f"{kind} needs the same rows in {listing(names)}. Do it before the Filter, "
                    "Split or DropNA that left them different ones"
                )

    def through_pybids(self, kind: str, inputs: list[str], arguments: dict[str, Any]) -> None:
        self._check_pairing(kind, inputs, arguments)
        for key in {"other", "target"} & set(arguments):
            arguments[key] = [glob.escape(name) for name in self.require(arguments[key])]
        if "groupby" in arguments:
            arguments["groupby"] = listed(arguments["groupby"])
        joining, outputs = kind in JOINING, listed(arguments.get("output"))
        if outputs and len(outputs) != (1 if joining else len(inputs)):
            self.fail(f"{kind} of {listing(inputs)} cannot have the Output {listing(outputs)}")
        lacking = [pd.isna(values_of(self.all[name])) for name in inputs]
        function = getattr(transformations, kind + "_" * (kind in ("And", "Or")))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                function(self.collection, [glob.escape(name) for name in inputs], **arguments)
        except (ValueError, TypeError, LookupError, AttributeError, AssertionError) as error:
            self.fail(f"{kind} of {listing(inputs)} failed: {str(error).rstrip('.')}")
        if joining or kind in ("Not", "Threshold"):
            names = self.outputs(outputs if joining else inputs, arguments)
            for name, gaps in zip(
                names, [np.any(lacking, axis=0)] if joining else lacking, strict=True
            ):
                values = np.where(gaps, np.nan, values_of(self.all[name]).astype(float))
                self.put(name, self.all[name], values)

    def _within_groups(
        self, kind: str, name: str, output: str, arguments: Mapping[str, Any]
    ) -> None:
        """pybids groups only by a variable's index, so other variables' levels go there."""
        keys = [str(key) for key in listed(arguments["groupby"])]
        groups = {k: list(map(level_name, v)) for k, v in self.aligned(name, keys).items()}
        lacking = np.zeros(len(self.all[name].index), dtype=bool)
        for key in (key for key in keys if key not in self.all[name].index):  # not an entity
            lacking |= np.array(groups[key]) == NO_LEVEL
        if lacking.any():
            warn(f"{lacking.sum()} row(s) have no {listing(keys)}, and are not in {output!r}.")
        self.keep_rows(name, output, ~lacking, unknown=lacking)
        cells = [repr(cell) for cell in zip(*groups.values(), strict=True)]
        self.all[output].index[_GROUP] = np.array(cells)[~lacking]
        own = {key: x for key, x in arguments.items() if not key.startswith("output")}
        self.through_pybids(kind, [output], {**own, "groupby": _GROUP})

    def _filter(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        query = str(arguments.get("query", ""))
        try:
            rows = truth_of(query, self.aligned(name, [name, *listed(arguments.get("by"))]))
        except ValueError as error:
            self.fail(f"cannot use the Query {query[:200]!r}: {error}")
        if unknown := int(np.isnan(rows).sum()):
            warn(f"{unknown} row(s) have n/a for the Query {query!r}, and are not in {output!r}.")
        self.keep_rows(name, output, rows == 1, unknown=np.isnan(rows))

    def _dropna(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        lacking = pd.isna(values_of(self.all[name]))
        self.keep_rows(name, output, ~lacking, unknown=lacking)

    def _orthogonalize(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """As in pybids, the intercept is fitted but not taken out. A row with an n/a gets n/a."""
        others = self.require(arguments.get("other")) or self.fail("Orthogonalize needs Other")
        try:
            table = np.array(
                [values_of(self.all[name]), *self.aligned(name, others).values()], float
            )
        except ValueError:
            self.fail(f"Orthogonalize of {name} needs numbers, also in {listing(others)}")
        whole, result = np.isfinite(table).all(axis=0), np.full(table.shape[1], np.nan)
        groups = self.aligned(name, arguments.get("groupby")).values()
        cells = np.array([repr([x[i] for x in groups]) for i in range(len(whole))])
        for rows in (whole & (cells == cell) for cell in np.unique(cells[whole])):
            design = np.column_stack([*table[1:, rows], np.ones(rows.sum())])
            slopes = np.linalg.lstsq(design, table[0, rows])[0][:-1]
            result[rows] = table[0, rows] - slopes @ table[1:, rows]
        self.put(output, self.all[name], result)

    def _replacing(self, name: str, output: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """JSON's keys are text, so for numbers they must become numbers."""
        pairs, attribute = arguments.get("replace"), arguments.get("attribute", "value")
        if not isinstance(pairs, dict):
            self.fail('Replace needs old and new values, as in "Replace": {"1": -1}')
        numeric = attribute != "value" or values_of(self.all[name]).dtype.kind in "biuf"

        def meant(value: Any, as_number: bool) -> Any:
            if value in (NO_LEVEL, None):
                return np.nan
            return float(value.replace(",", ".")) if as_number and is_number(value) else value

        pairs = {meant(old, numeric): meant(new, False) for old, new in pairs.items()}
        return {"replace": pairs, "attribute": attribute, "output": output}

    def _split(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """Name each part both as pybids does now, x.by[level], and as drafts did, x.level."""
        by = self.aligned(name, arguments.get("by")) or self.fail("Split needs By")
        cells = list(zip(*(map(level_name, values) for values in by.values()), strict=True))
        unknown = [NO_LEVEL in cell for cell in cells]
        self._factored[f"{output}."] = self.all[name]
        for cell in sorted({cell for cell in cells if NO_LEVEL not in cell}):
            part = ".".join(f"{key}[{level}]" for key, level in zip(by, cell, strict=True))
            self.keep_rows(name, f"{output}.{part}", [each == cell for each in cells], unknown)
            self.aliases[".".join([output, *cell])] = f"{output}.{part}"

    def _factor(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        if output != name:
            self.fail("Factor takes no Output. Copy the variable first")
        variable, prefix = self.all[name], name + str(arguments.get("sep", "."))
        levels = self.levels(name)
        constraint = arguments.get("constraint", "none")
        if constraint not in _CONSTRAINTS:
            self.fail(f"Factor has no Constraint {constraint!r}. Use {listing(_CONSTRAINTS)}")
        reference = {k: level_name(x) for k, x in arguments.items() if k == "ref_level"}
        if constraint != "none" and levels:
            if NO_LEVEL in levels:
                self.fail(
                    f"Factor with a Constraint cannot take the n/a in {name!r}. Use DropNA first"
                )
            if (first := reference.setdefault("ref_level", in_order(set(levels))[0])) not in levels:
                self.fail(f"{name!r} lacks its reference level {first!r}. Choose another RefLevel")
        before = set(self.all)
        self._factored[prefix] = variable
        self.put(name, variable, np.array(levels, dtype=object))
        self.through_pybids("Factor", [name], {**arguments, **reference})
        self.all.pop(prefix + NO_LEVEL, None)
        for each in set(self.all) - before:
            self.all[each].unknown_rows = unknown_rows(variable)
        self.unlevelled(name, set(self.all) - before, np.array(levels) == NO_LEVEL)

    def levels(self, name: str) -> list[str]:
        return [level_name(value) for value in values_of(self.all[name])]

    def unlevelled(self, name: str, indicators: set[str], rows: Any) -> None:
        """Deal with the rows at which a factored variable had no level."""
        for each in indicators:
            self.put(each, self.all[each], np.where(rows, np.nan, values_of(self.all[each])))
