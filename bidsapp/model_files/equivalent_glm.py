"""The BIDS Stats Models file that gives the same fit as the flags."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bidsapp.dataset.confounds import PRESETS
from bidsapp.dataset.events import NO_COLUMN, ONE_CONDITION
from bidsapp.dataset.study import LONG_NAMES
from bidsapp.dataset.tables import is_plain_number
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.design import Design
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import parameters
from bidsapp.stages.common.conditions import Condition, assignments, modulators_of, response_of
from bidsapp.stages.glm.compute import FittedModel
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.description import FirstLevel

_Step = dict[str, Any]
# What a model file says in its own terms, and so not as settings.
IN_THE_FILE = ("hrf", "condition-column", "ignore-condition", "modulate", "modulation", "confounds")
# Other people may have other sessions and runs, so only the user's own filters choose among these.
_ONE_PERSONS = ("sub", "ses", "acq", "ce", "dir", "run", "hemi")


def _variable(name: str, model: RegressionOptions) -> str:
    return name if model.condition_column == NO_COLUMN else f"{model.condition_column}.{name}"


def _modulation(names: Sequence[str], model: RegressionOptions) -> Iterator[_Step]:
    """Each modulator at its condition's events, as a variable `condition:column`."""
    by = model.condition_column
    numeric = all(map(is_plain_number, [*names, *model.ignore_condition]))
    for name in names:
        for column in modulators_of(name, model):
            step = {"Input": [column], "Output": [f"{_variable(name, model)}:{column}"]}
            query = f"`{by}` == {name if numeric else repr(name)}"
            yield (
                {"Name": "Copy", **step}
                if by == NO_COLUMN
                else {"Name": "Filter", **step, "By": [by], "Query": query}
            )
            if model.modulation == "AM2":
                yield {"Name": "Demean", "Input": step["Output"]}


def _instructions(conditions: Sequence[Condition], model: RegressionOptions) -> Iterator[_Step]:
    names = [each.name for each in conditions if not each.modulator]
    yield from _modulation(names, model)
    if model.condition_column == NO_COLUMN:
        ones = {"Threshold": -1e9, "Binarize": True, "Output": [ONE_CONDITION]}
        yield {"Name": "Threshold", "Input": ["onset"], **ones}
    else:
        yield {"Name": "Factor", "Input": [model.condition_column]}
    unused = [_variable(name, model) for name in model.ignore_condition]
    for name in names if model.modulation == "AM1" else ():
        if parts := [f"{_variable(name, model)}:{x}" for x in modulators_of(name, model)]:
            yield {"Name": "Sum", "Input": parts, "Output": [_variable(name, model)]}
            unused += parts
    if unused:
        yield {"Name": "Delete", "Input": unused}
    own = {name for name, _ in assignments(model.hrf)}
    for each in conditions:
        if each.name in own or (each.modulator and each.name.rpartition(":")[0] in own):
            yield {
                "Name": "Convolve",
                "Input": [_variable(each.name, model)],
                "Model": each.response.name,
            }


def _contrast(test: DesignContrast, design: Design, model: RegressionOptions) -> dict[str, Any]:
    assert test.weights is not None
    used, signal = np.flatnonzero(test.weights.any(axis=0)), design.columns_of("signal")
    joint = len(test.weights) > 1
    return {
        "Name": test.name,
        "ConditionList": [
            _variable(design.labels[i], model) if signal[i] else design.labels[i] for i in used
        ],
        "Weights": test.weights[:, used] if joint else test.weights[0, used],
        "Test": "F" if joint else "t",
    }


def _description(conditions: Sequence[Condition], tests: Sequence[DesignContrast]) -> Iterator[str]:
    yield "The model that boldalign's flags described."
    if skipped := [each.name for each in tests if each.weights is None]:
        yield f"It lacks the contrasts that this person's runs cannot give: {listing(skipped)}."
    if cut := [each.name for each in conditions if each.modulator and each.incomplete]:
        differs = (
            f"The model file centres {listing(cut)} on all events, and the flags only on those "
            "that reach the volumes used, so the two give different main effects."
        )
        warn(differs)
        yield differs


def write_equivalent(
    writer: Writer,
    fitted: FittedModel,
    conditions: Sequence[Condition],
    tests: Sequence[DesignContrast],
    level: FirstLevel,
) -> None:
    options = level.options
    model, cleaning, design = options.regression, options.cleaning, fitted.fit.design
    confounds = [term.name for term in design.terms if term.kind == "nuisance"]
    if cleaning.confounds is not None:
        words = (word for item in cleaning.confounds for word in item.split(",") if word)
        confounds = [name for word in words for name in PRESETS.get(word, [word])]
    settings = {k: v for k, v in parameters(cleaning, model).items() if k not in IN_THE_FILE}
    settings["volumes"] = ":".join("" if end is None else str(end) for end in cleaning.volumes)
    own = (
        [ONE_CONDITION, f"{ONE_CONDITION}:*"]
        if model.condition_column == NO_COLUMN
        else [_variable("*", model)]
    )
    settings["mask"] = options.selection.mask and str(options.selection.mask)
    node = {
        "Level": "Run",
        "Name": "subject",
        "GroupBy": ["subject"],
        "Transformations": {
            "Transformer": "pybids-transforms-v1",
            "Instructions": list(_instructions(conditions, model)),
        },
        "Model": {
            "Type": "glm",
            "X": [*own, *confounds, *([] if cleaning.polort == -1 else [1])],
            "HRF": {"Variables": own, "Model": response_of(None, model).name},
            "Software": {"boldalign": settings},
        },
        "Contrasts": [_contrast(x, design, model) for x in tests if x.weights is not None],
    }
    long_names = {short: name for name, short in reversed(LONG_NAMES.items()) if short != "res"}
    chosen: dict[str, list[str | None]] = {
        key: [value] for key, value in fitted.entities.items() if key not in _ONE_PERSONS
    }
    chosen |= {key: list(values) for key, values in level.filters.items() if "*" not in values}
    content = {
        "Name": f"task-{fitted.entities['task']}",
        "BIDSModelVersion": "1.0.0",
        "Description": " ".join(_description(conditions, tests)),
        "Input": {long_names.get(key, key): values for key, values in chosen.items()},
        "Nodes": [node],
    }
    writer.document(output_path("model", fitted.entities), content)
