"""A node's contrasts, as weights on a design's columns."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bidsapp.derivatives.names import file_labels
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.design import Design
from bidsapp.model_files.schema import INTERCEPT, ModelContrast, Node
from bidsapp.model_files.variables import is_glob, matches, respelt
from bidsapp.stages.glm.contrasts import DesignContrast, check_estimable

# The endings by which a model names an HRF's further basis functions.
DERIVATIVES = {"derivative": 1, "dispersion": 2}


def all_contrasts(
    node: Node, columns: Sequence[str], levels: Sequence[str] = ()
) -> list[ModelContrast]:
    """List the dummy contrasts on these columns, then the named ones, which may replace them.

    A glob that matches no column may match `levels`, such as group.patient.
    """
    dummies: list[str] = []
    unmatched = []
    patterns = () if node.dummies is None else node.dummies or columns
    for pattern in patterns:
        if pattern in columns or not is_glob(pattern):
            dummies.append(pattern)
            continue
        matching = [column for column in columns if matches(column, pattern)]
        matching = matching or [level for level in levels if matches(level, pattern)]
        dummies += matching
        if not matching:
            unmatched.append(pattern)
    if unmatched:
        warn(f"The dummy contrasts {listing(unmatched)} match no column.")
    by_name = {x: ModelContrast(x, (x,), ((1.0,),), node.dummies_joint) for x in dummies}
    by_name |= {contrast.name: contrast for contrast in node.contrasts}
    return list(by_name.values())


def weights_of(
    node: Node, contrast: ModelContrast, vector: Callable[[str], Floats | None]
) -> tuple[Floats | None, list[str]]:
    """Turn a contrast's weights on conditions into weights on a design's columns.

    Parameters
    ----------
    node : Node
        It is refused if the weights cancel, as those of two names for one column do.
    contrast : ModelContrast
        Its conditions whose weights are all 0 are passed over.
    vector : callable
        Gives a condition's (column,) weights, or None if the design lacks it.

    Returns
    -------
    weights : (row, column) array, or None
        None if any condition is lacking.
    lacking : list of str
        The conditions that are.
    """
    given = np.array(contrast.weights)
    used = np.flatnonzero(given.any(axis=0)).tolist()
    names = [contrast.conditions[i] for i in used]
    vectors = [vector(name) for name in names]
    lacking = [name for name, found in zip(names, vectors, strict=True) if found is None]
    if lacking:
        return None, lacking
    weights = given[:, used] @ np.array(vectors)
    if np.abs(weights).max() < 1e-12 * np.abs(given).max():
        node.refuse(f"the contrast {contrast.name!r} is all zero: {listing(names)} cancel")
    return weights, []


def _expression(contrast: ModelContrast) -> str:
    """Write a contrast as `--contrast` would, for its sidecar."""
    rows = []
    for weights in contrast.weights:
        pairs = zip(weights, contrast.conditions, strict=True)
        rows.append(" ".join(f"{weight:+g}*{name}" for weight, name in pairs if weight))
    return " \\ ".join(rows)


def _vector(design: Design, name: str) -> Floats | None:
    """Give the weights on a first-level design that a name stands for, if it has the name.

    A confound, or the intercept, has a column in each run, and stands for their mean.
    """
    terms = {term.name: term for term in design.terms}
    # Drafts wrote a part of a Split, x.by[level], as x.level.
    aliases = {re.sub(r"\.[^.\[]+\[([^\]]*)\]", r".\1", full): full for full in terms}
    if name not in terms:
        name = aliases.get(name) or respelt(name, terms)
    vector = np.zeros(len(design.labels))
    if name in terms:
        term = terms[name]
        count = 1 if term.kind == "signal" else len(term.labels)
        vector[design.slices[name]] = term.summary / count
    elif name == INTERCEPT:
        constants = design.columns_of("drift") & [x.endswith("_poly0") for x in design.labels]
        vector[constants] = 1 / max(constants.sum(), 1)
    else:  # one column, such as face[1], which a model may call face_derivative
        stem, _, ending = name.rpartition("_")
        if ending in DERIVATIVES and name not in design.labels:
            name = f"{stem}[{DERIVATIVES[ending]}]"
        vector[[label == name for label in design.labels]] = 1.0
    return vector if vector.any() else None


def first_level_tests(node: Node, design: Design) -> list[DesignContrast]:
    """Give a first-level node's contrasts on one participant's design.

    Dummy contrasts that list nothing take every column made from events.
    """
    offered = [
        term.name
        for term in design.terms
        if term.kind == "signal" or (node.dummies and term.kind != "drift")
    ]
    contrasts = all_contrasts(node, offered)
    labels = file_labels(contrast.name for contrast in contrasts)
    tests = []
    for contrast in contrasts:
        weights, lacking = weights_of(node, contrast, partial(_vector, design))
        for name in lacking:
            if re.sub(r"(_derivative|_dispersion|\[\d+\])$", "", name) in design.slices:
                node.refuse(f"a contrast uses {name!r}, which its HRF does not have")
        label, expression = labels[contrast.name], _expression(contrast)
        test = DesignContrast(contrast.name, label, expression, weights, joint=contrast.joint)
        tests.append(check_estimable(test, lacking, design))
    return tests
