"""BIDS Stats Models files, in today's form or the draft's with Steps, as a checked graph.

A key that would change the result and is not supported is refused by name.
"""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from bidsapp.dataset.study import LONG_NAMES
from bidsapp.dataset.text import listed, read_json
from bidsapp.errors import DataError, listing, suggestion
from bidsapp.messages import warn

INTERCEPT = "intercept"
LEVELS = ("run", "session", "subject", "dataset")
# In a filter, the value for a file name that lacks the entity.
ABSENT = "n/a"
# The flags for what a model file says in its own terms, and so not as Software settings.
STATED_BY_FILE = (
    *("hrf", "condition_column", "ignore_condition", "modulate", "modulation", "confounds"),
    *("contrast", "reuse_fit"),
    *("formula", "covariates", "group_contrast", "within", "mixed_effects"),
)

_NO_FILTERS = ("description", "datatype", "suffix", "extension")
# In GroupBy and an edge's Filter, these are entities in any letter case. Others may be columns.
_ENTITY_WORDS = (*LONG_NAMES, "task", "run", "space", "contrast")
_TRANSFORMER = "pybids-transforms-v1"
# bidspm's transformer goes by these names. Only some of its steps can be read as pybids'.
_BIDSPM = ("bidspm", "bids-matlab", "cpp_spm")
_BIDSPM_STEPS = ("Concatenate", "Convolve", "Copy", "Delete", "Factor", "Rename", "Replace")
_FILE_KEYS = ("Name", "BIDSModelVersion", "Input", "Nodes", "Edges", "Steps")
_NODE_KEYS = ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts")
_MODEL_KEYS = ("Type", "X", "Formula", "HRF", "Options", "Software")
_OPTION_KEYS = ("HighPassFilterCutoffHz", "LowPassFilterCutoffHz", "Mask")
_DUMMY_KEYS = ("Contrasts", "Conditions", "ConditionList", "Test", "Type")
# The draft had no GroupBy: a step's level implied it.
_DRAFT_GROUPS = {
    "run": ["run", "session", "subject"],
    "session": ["session", "subject", "contrast"],
    "subject": ["subject", "contrast"],
    "dataset": ["contrast"],
}


@dataclass(frozen=True)
class ModelContrast:
    """A contrast as the file gives it.

    Attributes
    ----------
    name : str
        Its Name.
    conditions : tuple of str
        Its ConditionList.
    weights : tuple of tuple of float
        One row for a t test, or several for an F test, with a weight for each condition.
    joint : bool
        Whether it is an F test.
    """

    name: str
    conditions: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]
    joint: bool


@dataclass(frozen=True)
class Edge:
    """What feeds a node: the `source` node, by name, and the `filters` that its maps must meet."""

    source: str
    filters: Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Node:
    """One node of a model. Keys in `instructions`, `hrf` and `options` are as from `fields_of`.

    Attributes
    ----------
    where : str
        Names the file and the node, for messages.
    name, level : str
        Its Name, and its Level in lower case.
    group_by : tuple of str
        GroupBy, with entities under their short names.
    x : tuple of str
        Model.X, with `INTERCEPT` for 1.
    formula : str or None
        Model.Formula.
    meta : bool
        Whether it weights maps by their variances.
    instructions : tuple of mapping
        The transformations, in order.
    hrf, options : mapping
        Model.HRF and Model.Options.
    flags : mapping
        boldalign's own settings, from Model.Software.
    contrasts : tuple of ModelContrast
        Its Contrasts.
    dummies : tuple of str, or None
        The columns that get a dummy contrast: empty for all, and None for none.
    dummies_joint : bool
        Whether the dummy contrasts are F tests.
    edges : tuple of Edge
        What feeds it.
    """

    where: str
    name: str
    level: str
    group_by: tuple[str, ...]
    x: tuple[str, ...]
    formula: str | None = None
    meta: bool = False
    instructions: tuple[Mapping[str, Any], ...] = ()
    hrf: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    flags: Mapping[str, Any] = field(default_factory=dict)
    contrasts: tuple[ModelContrast, ...] = ()
    dummies: tuple[str, ...] | None = None
    dummies_joint: bool = False
    edges: tuple[Edge, ...] = ()

    @property
    def digest(self) -> str:
        """The sidecars' NodeID: the same for the same definition, in whichever file.

        It is a hash of the `repr`, so renaming a field or class here changes every stored ID.
        """
        return hashlib.sha256(repr(replace(self, where="")).encode()).hexdigest()[:12]

    @property
    def first_level(self) -> bool:
        """Whether it fits time series, and not maps."""
        return not self.edges and not self.group_level

    @property
    def group_level(self) -> bool:
        """Whether it is a Dataset node, which fits the maps of several participants."""
        return self.level == "dataset"

    @property
    def conditions(self) -> set[str]:
        """Every name that its contrasts use."""
        return {*(self.dummies or ()), *(name for x in self.contrasts for name in x.conditions)}

    def refuse(self, why: str) -> NoReturn:
        """Raise the error for a fault in this node. `why` has no full stop."""
        refuse(self.where, why)


@dataclass(frozen=True)
class StatsModel:
    """A model file. `filters` are its Input, and each node comes after those that feed it."""

    path: Path
    filters: Mapping[str, tuple[str, ...]]
    nodes: tuple[Node, ...]


def refuse(where: str, why: str) -> NoReturn:
    """Raise the error for a fault in a model file. `why` has no full stop."""
    raise DataError(f"{where}: {why}.")


def _plain(key: str) -> str:
    return key.lower().replace("_", "")


def fields_of(where: str, content: Any, known: Collection[str] | None) -> dict[str, Any]:
    """Give a JSON object's entries, with keys in lower case and without underscores.

    Description and null values are dropped. Unless `known` is None, any other key is refused.
    """
    if not isinstance(content, dict):
        refuse(where, f"expected an object in braces, not {str(content)[:60]!r}")
    allowed = {_plain(name) for name in known or ()} | {"description", "$schema"}
    for key in content:
        if known is not None and _plain(key) not in allowed:
            hint = suggestion(key, known)
            refuse(where, f"{key!r}{hint} is not supported. Use {listing(known)}")
    if twice := [key for key, count in Counter(map(_plain, content)).items() if count > 1]:
        refuse(where, f"the key {twice[0]!r} is there in two spellings. Keep one")
    entries = ((_plain(key), value) for key, value in content.items())
    return {key: value for key, value in entries if key != "description" and value is not None}


def _is_blank(value: Any) -> bool:
    """Whether a part of a template, such as bidspm's default model, was never filled in."""
    if isinstance(value, dict):
        value = [part for key, part in value.items() if _plain(key) not in ("test", "type")]
    if isinstance(value, list):
        return all(map(_is_blank, value))
    return value is None or (isinstance(value, str) and not value.strip())


def _filled(value: Any) -> list[Any]:
    return [item for item in listed(value) if not _is_blank(item)]


def _names(where: str, value: Any) -> tuple[str, ...]:
    if not all(isinstance(item, str) or item == 1 for item in listed(value)):
        refuse(where, f"expected names, or 1 for the intercept, not {str(value)[:60]}")
    return tuple(INTERCEPT if item in (1, "1") else item for item in _filled(value))


def _short(key: str) -> str:
    """Give an entity's name in file names, and leave a column's name as it is."""
    key = key.lower() if key.lower() in _ENTITY_WORDS else key
    return LONG_NAMES.get(key, key)


def _filters(where: str, content: Any) -> dict[str, tuple[str, ...]]:
    fields_of(where, content, None)  # only checks: a column's name keeps its letter case
    filters = {}
    for key, given in content.items():
        if key.lower() == "description" and isinstance(given, list):  # the entity, and no comment
            key = "desc"
        if key.lower() not in _NO_FILTERS:
            values = listed(given) or [None]
            filters[_short(key)] = tuple(ABSENT if x is None else str(x) for x in values)
    return filters


def entity_filters(where: str, content: Any) -> dict[str, tuple[str, ...]]:
    """Read a query of files, such as Input, whose keys are all entities."""
    filters = {key.lower(): values for key, values in _filters(where, content).items()}
    return {key: values for key, values in filters.items() if not _is_blank(list(values))}


def _weight(where: str, value: Any) -> float:
    try:
        is_fraction = isinstance(value, str) and "/" in value and len(value) < 40
        number = float(Fraction(value) if is_fraction else value)
    except (ValueError, TypeError, ArithmeticError):
        number = math.nan
    return number if math.isfinite(number) else refuse(where, f"{value!r} is not a weight")


def _test(where: str, parts: Mapping[str, Any]) -> str:
    test = str(parts.get("test", parts.get("type", "t"))).lower()
    if test not in ("t", "f", "pass", "fema"):
        refuse(where, f"the test {test!r} is not supported. Use t, F or pass")
    return test


def _contrast(where: str, content: Any) -> ModelContrast:
    parts = fields_of(where, content, ("Name", "ConditionList", "Weights", "Test", "Type"))
    name = parts.get("name")
    conditions = _names(where, parts.get("conditionlist"))
    given = listed(parts.get("weights"))
    rows = given if all(isinstance(row, list) for row in given) else [given]
    weights = tuple(tuple(_weight(where, value) for value in row) for row in rows)
    sound_rows = all(len(row) == len(conditions) for row in weights)
    if not (name and conditions and weights and sound_rows):
        refuse(
            where,
            f"the contrast {name!r} needs a Name, and in each row one weight for each of its "
            f"{len(conditions)} conditions",
        )
    joint = _test(where, parts) == "f"
    if len(weights) > 1 and not joint:
        refuse(where, f"the contrast {name!r} has several rows. Make it an F test, or split it")
    return ModelContrast(str(name), conditions, weights, joint)


def _summed(contrast: ModelContrast, row: Sequence[float]) -> list[float]:
    """Give each distinct condition's weight in a row of a contrast."""
    sums = dict.fromkeys(contrast.conditions, 0.0)
    for name, weight in zip(contrast.conditions, row, strict=True):
        sums[name] += weight
    return [round(weight, 12) for weight in sums.values()]


def _contrasts(where: str, content: Any, alone: bool) -> tuple[ModelContrast, ...]:
    """Read Contrasts, without those that are all zero. `alone` says that there are no dummies."""
    contrasts, faults = [], []
    for contrast in (_contrast(where, given) for given in _filled(content)):
        rows = tuple(row for row in contrast.weights if any(_summed(contrast, row)))
        twice = [name for name, count in Counter(contrast.conditions).items() if count > 1]
        repeats = f"names {listing(twice)} more than once"
        about = f"the contrast {contrast.name!r}"
        if not rows:
            why = f": it {repeats}, and the weights cancel" if twice else ""
            faults.append(f"{about} is all zero{why}")
            continue
        if twice:
            warn(f"{where}: {about} {repeats}, so those weights are added.")
        contrasts.append(replace(contrast, weights=rows))
    if faults and alone and not contrasts:
        refuse(where, f"{faults[0]}. Mend its ConditionList or Weights")
    for fault in faults:
        warn(f"{where}: {fault}. It is left out; mend its ConditionList or Weights.")
    return tuple(contrasts)


def _check_bidspm_step(where: str, step: Mapping[str, Any]) -> None:
    """Refuse a step of bidspm's that would give another result here."""
    kind = str(step.get("name")).capitalize()
    remedy = f"Write it for the Transformer {_TRANSFORMER}"
    if kind not in _BIDSPM_STEPS:
        refuse(where, f"of bidspm's steps, {step.get('name')!r} is not supported. {remedy}")
    if kind == "Replace":
        pairs = [fields_of(where, pair, ("Key", "Value")) for pair in listed(step.get("replace"))]
        keys = [pair.get("key") for pair in pairs]
        patterns = any(isinstance(key, str) and re.search(r"[^\w -]", key) for key in keys)
        chained = any(pair.get("value") in keys for pair in pairs)
        if patterns or chained or step.get("attribute", "value") != "value":
            refuse(where, f"bidspm's Replace may only swap plain values, each once. {remedy}")


def _instructions(where: str, content: Any) -> tuple[Mapping[str, Any], ...]:
    transformer = _TRANSFORMER
    if isinstance(content, dict):
        parts = fields_of(where, content, ("Transformer", "Instructions"))
        content = parts.get("instructions")
        transformer = str(parts.get("transformer") or _TRANSFORMER).lower()
    steps = [fields_of(where, each, None) for each in _filled(content)]
    for step in steps:
        if transformer.startswith(_BIDSPM):
            _check_bidspm_step(where, step)
        elif transformer != _TRANSFORMER:
            refuse(where, f"the Transformer {transformer!r} is not supported. Use {_TRANSFORMER}")
        if "inputs" in step and "input" not in step:
            step["input"] = step.pop("inputs")
    return tuple(steps)


def _flags(where: str, software: Any) -> Mapping[str, Any]:
    """Give boldalign's entry of Model.Software, and name the other tools' settings as unused."""
    unused = []
    for tool, settings in fields_of(where, software, None).items():
        if tool != "boldalign":
            keys = settings if isinstance(settings, dict) else ["settings"]
            unused += [f"{tool}'s {key}" for key in keys if _plain(key) != "description"]
    if unused:
        warn(
            f"{where}: these Software settings are not boldalign's, and unused: {listing(unused)}."
        )
    for name, flags in software.items():
        if name.lower() == "boldalign":
            fields_of(where, flags, None)
            return {key.lower(): value for key, value in flags.items()}
    return {}


def _dummies(where: str, content: Any) -> tuple[tuple[str, ...] | None, str]:
    """Read DummyContrasts, which drafts gave as true or false: `Node.dummies`, and their test."""
    if content is None or content is False:
        return None, "t"
    parts = fields_of(where, {} if content is True else content, _DUMMY_KEYS)
    names = parts.get("contrasts", parts.get("conditions", parts.get("conditionlist")))
    return _names(where, names), _test(where, parts)


def _node(path: Path, content: Any, draft: bool) -> Node:
    parts = fields_of(str(path), content, _NODE_KEYS)
    level = str(parts.get("level")).lower()
    name = str(parts.get("name", level))
    where = f"{path}, node {name!r}"
    if level not in LEVELS or not (draft or {"groupby", "model"} <= set(parts)):
        refuse(where, "a node needs a Level (Run, Session, Subject or Dataset), GroupBy and Model")
    model = fields_of(where, parts.get("model", {"X": [1]}), _MODEL_KEYS)
    model_type = str(model.get("type", "glm")).lower()
    if model_type not in ("glm", "meta"):
        refuse(where, f"the model type {model['type']!r} is not supported. Use glm or meta")
    dummies, dummy_test = _dummies(where, parts.get("dummycontrasts"))
    contrasts = _contrasts(where, parts.get("contrasts"), alone=dummies is None)
    x = _names(where, model.get("x"))
    if not x and (contrasts or dummies is not None or "x" not in model):
        refuse(where, "Model.X lists nothing")
    group_by = listed(parts.get("groupby", _DRAFT_GROUPS[level]))
    if draft and x != (INTERCEPT,):  # there the contrasts in X are compared with each other
        group_by = [key for key in group_by if key != "contrast"]
    node = Node(
        where=where,
        name=name,
        level=level,
        group_by=tuple(map(_short, _names(where, group_by))),
        x=x or (INTERCEPT,),  # with no contrasts, it may only filter the series
        formula=str(model["formula"]) if model.get("formula") else None,
        meta=model_type == "meta" or dummy_test == "fema",
        instructions=_instructions(where, parts.get("transformations")),
        hrf=fields_of(where, model.get("hrf") or {}, ("Variables", "Model", "Parameters")),
        options=fields_of(where, model.get("options") or {}, _OPTION_KEYS),
        flags=_flags(where, model.get("software") or {}),
        contrasts=contrasts,
        dummies=dummies,
        dummies_joint=dummy_test == "f",
    )
    if len({contrast.name for contrast in node.contrasts}) < len(node.contrasts):
        refuse(where, "two contrasts have one name. Rename one")
    return node


def _chain(nodes: Sequence[Node], draft: bool) -> list[Node]:
    """Feed each node from the one before it, as a file with no Edges means."""
    chained: list[Node] = []
    carried: tuple[Mapping[str, Any], ...] = ()
    for node in nodes:
        is_last = node is nodes[-1]
        node = replace(node, instructions=(*carried, *node.instructions))
        filters: dict[str, tuple[str, ...]] = {}
        carried = ()
        if draft and chained and node.x == (INTERCEPT,) and not node.contrasts:
            if node.dummies is None and not is_last:  # it only prepares the next step
                carried = node.instructions
                continue
            # A draft's dummy contrasts name the incoming contrasts to average.
            if node.dummies:
                filters["contrast"] = node.dummies
            node = replace(node, dummies=())
        edges = (Edge(chained[-1].name, filters),) if chained else ()
        chained.append(replace(node, edges=edges))
    return chained


def _connect(path: Path, nodes: Sequence[Node], edges: Sequence[Any]) -> list[Node]:
    """Give each node its edges, and sort the nodes so that each follows those that feed it."""
    by_name = {node.name: node for node in nodes}
    for content in edges:
        parts = fields_of(f"{path}, an edge", content, ("Source", "Destination", "Filter"))
        source, destination = str(parts.get("source")), str(parts.get("destination"))
        for name in {source, destination} - set(by_name):
            refuse(str(path), f"an edge names no node {name!r}. The nodes are {listing(by_name)}")
        edge = Edge(source, _filters(str(path), parts.get("filter", {})))
        node = by_name[destination]
        by_name[destination] = replace(node, edges=(*node.edges, edge))
    ordered: dict[str, Node] = {}
    while waiting := [node for node in by_name.values() if node.name not in ordered]:
        ready = [node for node in waiting if all(edge.source in ordered for edge in node.edges)]
        if not ready:
            refuse(str(path), f"the edges of {listing(x.name for x in waiting)} go in a circle")
        ordered |= {node.name: node for node in ready}
    return list(ordered.values())


def _check_levels(nodes: Sequence[Node]) -> None:
    levels = {node.name: node.level for node in nodes}
    for node in nodes:
        if any(levels[edge.source] == "dataset" for edge in node.edges):
            node.refuse("a node fed by a Dataset node is not supported")
        if node.first_level and node.meta:
            node.refuse("a meta node needs maps. Give it an edge from a glm node")
        if not node.first_level and (node.hrf or node.options.keys() - {"mask"}):
            warn(f"{node.where} fits maps, so its HRF and filter cutoffs have no effect.")


def _with_tests(node: Node, nodes: Sequence[Node]) -> Node:
    """Give dummy contrasts to a node with no contrasts, unless its residuals are its result."""
    feeds = any(edge.source == node.name for other in nodes for edge in other.edges)
    if node.contrasts or node.dummies is not None or (node.first_level and not feeds):
        return node
    warn(f"{node.where} has no contrasts, so each of its predictors is tested against 0.")
    return replace(node, dummies=())


def read_model(path: Path) -> StatsModel:
    """Read and check a model file. What depends on the data is checked when a node is planned."""
    parts = fields_of(str(path), read_json(path), _FILE_KEYS)
    draft = "nodes" not in parts
    nodes = [_node(path, each, draft) for each in listed(parts.get("nodes", parts.get("steps")))]
    if not nodes or len({node.name for node in nodes}) < len(nodes):
        refuse(str(path), "a model needs Nodes, each with a Name of its own")
    edges = _filled(parts.get("edges"))
    nodes = _connect(path, nodes, edges) if edges else _chain(nodes, draft)
    _check_levels(nodes)
    filters = entity_filters(f"{path}, Input", parts.get("input", {}))
    return StatsModel(path, filters, tuple(_with_tests(node, nodes) for node in nodes))
