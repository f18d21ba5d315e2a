"""A node's contrasts, as weights on a design's columns."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from bidsapp.derivatives.names import file_labels
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.design import Design
from bidsapp.model_files.schema import INTERCEPT, ModelContrast, Node, refuse
from bidsapp.model_files.variables import matches
from bidsapp.stages.glm.contrasts import DesignContrast, check_estimable

# The endings by which a model names a response's further basis functions.
DERIVATIVES = {"derivative": 1, "dispersion": 2}


def all_contrasts(node: Node, columns: Sequence[str]) -> list[ModelContrast]:
    """The dummy contrasts on these columns, then the named ones, which may replace them."""
    names = [] if node.dummies is None else list(node.dummies or columns)
    matched = [
        [name]
        if name in columns or not set(name) & set("*?")
        else [x for x in columns if matches(x, name)]
        for name in names
    ]
    if idle := [name for name, each in zip(names, matched, strict=True) if not each]:
        warn(f"The dummy contrasts {listing(idle)} match no column.")
    dummies = {
        x: ModelContrast(x, (x,), ((1.0,),), node.dummies_joint) for each in matched for x in each
    }
    return list((dummies | {each.name: each for each in node.contrasts}).values())


def weights_of(
    contrast: ModelContrast, vector: Callable[[str], Floats | None]
) -> tuple[Floats | None, list[str]]:
    """Give the matrix (row, column), or else the conditions that are lacking."""
    given = np.array(contrast.weights)
    used = {i: vector(contrast.conditions[i]) for i in np.flatnonzero(given.any(axis=0)).tolist()}
    if lacking := [contrast.conditions[i] for i, found in used.items() if found is None]:
        return None, lacking
    return given[:, list(used)] @ np.array(list(used.values())), []


def expression(contrast: ModelContrast) -> str:
    rows = (zip(row, contrast.conditions, strict=True) for row in contrast.weights)
    return " \\ ".join(" ".join(f"{x:+g}*{name}" for x, name in row if x) for row in rows)


def _vector(design: Design, name: str) -> Floats | None:
    """A confound, or the intercept, has a column in each run, and stands for their mean."""
    vector, terms = np.zeros(len(design.labels)), {term.name: term for term in design.terms}
    aliases = {re.sub(r"\.[^.\[]+\[([^\]]*)\]", r".\1", x): x for x in terms}  # of Split's parts
    name = name if name in terms else aliases.get(name, name)
    stem, _, ending = name.rpartition("_")
    if name in terms:
        term = terms[name]
        vector[design.slices[name]] = term.summary / (
            1 if term.kind == "signal" else len(term.labels)
        )
    elif name == INTERCEPT:
        constants = design.columns_of("drift") & [x.endswith("_poly0") for x in design.labels]
        vector[constants] = 1 / max(constants.sum(), 1)
    else:
        label = (
            f"{stem}[{DERIVATIVES[ending]}]"
            if ending in DERIVATIVES and name not in design.labels
            else name
        )
        vector[[x == label for x in design.labels]] = 1.0
    return vector if vector.any() else None


def first_level_tests(node: Node, design: Design) -> list[DesignContrast]:
    """Dummy contrasts that list nothing take every column made from events."""
    offered = [
        x.name for x in design.terms if x.kind == "signal" or (node.dummies and x.kind != "drift")
    ]
    contrasts = all_contrasts(node, offered)
    labels, tests = file_labels(each.name for each in contrasts), []
    for each in contrasts:
        weights, lacking = weights_of(each, lambda name: _vector(design, name))
        for name in lacking:
            if re.sub(r"(_derivative|_dispersion|\[\d+\])$", "", name) in design.slices:
                refuse(node.where, f"a contrast uses {name!r}, which its response does not have")
        test = DesignContrast(
            each.name, labels[each.name], expression(each), weights, joint=each.joint
        )
        tests.append(check_estimable(test, lacking, design))
    return tests
