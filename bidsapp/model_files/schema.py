"""BIDS Stats Models files, in today's form or the draft's with Steps, as a checked graph.

A key that would change the result and is not supported is refused by name.
"""

import hashlib
import math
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
_NO_FILTERS = ("Description", "datatype", "suffix", "extension")
ABSENT = "n/a"
_DRAFT_GROUPS = {
    "run": ["run", "session", "subject"],
    "session": ["session", "subject", "contrast"],
    "subject": ["subject", "contrast"],
    "dataset": ["contrast"],
}


@dataclass(frozen=True)
class ModelContrast:
    """`weights` has a row for each test; `joint` makes it an F test."""

    name: str
    conditions: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]
    joint: bool


@dataclass(frozen=True)
class Edge:
    source: str
    filters: Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Node:
    """`where` names it in messages. `dummies` is None for no dummy contrasts, and empty for all.

    Keys of `instructions`, `hrf` and `options` are in lower case with no underscores. `flags` are
    boldalign's own, from Model.Software.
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
        """The same for the same definition, in whichever file."""
        return hashlib.sha256(repr(replace(self, where="")).encode()).hexdigest()[:12]

    @property
    def first_level(self) -> bool:
        """Whether it fits time series, and not maps."""
        return not self.edges and self.level != "dataset"


@dataclass(frozen=True)
class StatsModel:
    """Each node comes after those that feed it."""

    path: Path
    filters: Mapping[str, tuple[str, ...]]
    nodes: tuple[Node, ...]


def refuse(where: str, why: str) -> NoReturn:
    raise DataError(f"{where}: {why}.")


def _plain(key: str) -> str:
    return key.lower().replace("_", "")


def fields_of(where: str, content: Any, known: Collection[str] | None) -> dict[str, Any]:
    """An object's entries under plain keys, without its Description."""
    if not isinstance(content, dict):
        refuse(where, f"expected an object in braces, not {str(content)[:60]!r}")
    allowed = {_plain(name) for name in known or ()} | {"description", "$schema"}
    for key in content:
        if known is not None and _plain(key) not in allowed:
            hint = suggestion(key, known)
            refuse(where, f"{key!r}{hint} is not supported. Use {listing(known)}")
    entries = ((_plain(key), value) for key, value in content.items())
    return {key: value for key, value in entries if key != "description" and value is not None}


def _names(where: str, value: Any) -> tuple[str, ...]:
    if not all(isinstance(item, str) or item == 1 for item in listed(value)):
        refuse(where, f"expected names, or 1 for the intercept, not {str(value)[:60]}")
    return tuple(INTERCEPT if item in (1, "1") else item for item in listed(value))


def _filters(where: str, content: Any) -> dict[str, tuple[str, ...]]:
    fields_of(where, content, None)
    pairs = ((key, value) for key, value in content.items() if key not in _NO_FILTERS)
    return {
        LONG_NAMES.get(key, key): tuple(
            ABSENT if x is None else str(x) for x in listed(value) or [None]
        )
        for key, value in pairs
    }


def _weight(where: str, value: Any) -> float:
    try:
        short = isinstance(value, str) and "/" in value and len(value) < 40
        number = float(Fraction(value) if short else value)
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
    name, conditions = parts.get("name"), _names(where, parts.get("conditionlist"))
    given = listed(parts.get("weights"))
    rows = given if all(isinstance(row, list) for row in given) else [given]
    weights = tuple(tuple(_weight(where, value) for value in row) for row in rows)
    if (
        not name
        or not weights
        or any(len(row) != len(conditions) or not any(row) for row in weights)
    ):
        refuse(
            where,
            f"the contrast {name!r} needs a Name, and in each row one weight for each of its "
            f"{len(conditions)} conditions, not all zero",
        )
    joint = _test(where, parts) == "f"
    if len(weights) > 1 and not joint:
        refuse(where, f"the contrast {name!r} has several rows. Make it an F test, or split it")
    return ModelContrast(str(name), conditions, weights, joint)


def _instructions(where: str, content: Any) -> tuple[Mapping[str, Any], ...]:
    if isinstance(content, dict):
        parts = fields_of(where, content, ("Transformer", "Instructions"))
        if parts.get("transformer", "pybids-transforms-v1") != "pybids-transforms-v1":
            refuse(where, f"{parts['transformer']!r} is not supported. Use pybids-transforms-v1")
        content = parts.get("instructions")
    return tuple(fields_of(where, each, None) for each in listed(content))


def _flags(where: str, software: Any) -> Mapping[str, Any]:
    fields_of(where, software, None)
    if others := [name for name in software if name.lower() not in ("boldalign", "description")]:
        warn(
            f"{where}: the Software settings for {listing(others)} are not boldalign's, and unused."
        )
    flags: Any = next(
        (value for name, value in software.items() if name.lower() == "boldalign"), {}
    )
    fields_of(where, flags, None)
    return flags


def _node(path: Path, content: Any, draft: bool) -> Node:
    node_keys = (
        "Level",
        "Name",
        "GroupBy",
        "Transformations",
        "Model",
        "Contrasts",
        "DummyContrasts",
    )
    parts = fields_of(str(path), content, node_keys)
    level = str(parts.get("level")).lower()
    name = str(parts.get("name", level))
    where = f"{path}, node {name!r}"
    if level not in LEVELS or not (draft or {"groupby", "model"} <= set(parts)):
        refuse(where, "a node needs a Level (Run, Session, Subject or Dataset), GroupBy and Model")
    keys: tuple[str, ...] = ("Type", "X", "Formula", "HRF", "Options", "Software")
    model = fields_of(where, parts.get("model", {"X": [1]}), keys)
    if str(model.get("type", "glm")).lower() not in ("glm", "meta"):
        refuse(where, f"the model type {model['type']!r} is not supported. Use glm or meta")
    given, keys = (
        parts.get("dummycontrasts"),
        ("Contrasts", "Conditions", "ConditionList", "Test", "Type"),
    )
    dummy = fields_of(where, {} if isinstance(given, bool | None) else given, keys)
    chosen = dummy.get("contrasts", dummy.get("conditions", dummy.get("conditionlist")))
    x, groups = _names(where, model.get("x")), listed(parts.get("groupby", _DRAFT_GROUPS[level]))
    if not x:
        refuse(where, "Model.X lists nothing")
    if draft and x != (INTERCEPT,):  # there the contrasts in X are compared with each other
        groups = [key for key in groups if key != "contrast"]
    options = ("HighPassFilterCutoffHz", "LowPassFilterCutoffHz", "Mask")
    node = Node(
        where,
        name,
        level,
        tuple(LONG_NAMES.get(key, key) for key in _names(where, groups)),
        x,
        str(model["formula"]) if model.get("formula") else None,
        str(model.get("type")).lower() == "meta" or _test(where, dummy) == "fema",
        _instructions(where, parts.get("transformations")),
        fields_of(where, model.get("hrf", {}), ("Variables", "Model", "Parameters")),
        fields_of(where, model.get("options", {}), options),
        _flags(where, model.get("software", {})),
        tuple(_contrast(where, each) for each in listed(parts.get("contrasts"))),
        None if given is None or given is False else _names(where, chosen),
        _test(where, dummy) == "f",
    )
    if len({each.name for each in node.contrasts}) < len(node.contrasts):
        refuse(where, "two contrasts have one name. Rename one")
    return node


def _chain(nodes: Sequence[Node], draft: bool) -> list[Node]:
    """Feed each node from the one before it."""
    chained: list[Node] = []
    carried: tuple[Mapping[str, Any], ...] = ()
    for node in nodes:
        node = replace(node, instructions=(*carried, *node.instructions))
        filters: dict[str, tuple[str, ...]] = {}
        carried = ()
        if draft and chained and node.x == (INTERCEPT,) and not node.contrasts:
            if node.dummies is None and node is not nodes[-1]:  # it only prepares the next step
                carried = node.instructions
                continue
            # A draft's dummy contrasts name the incoming contrasts to average.
            filters, node = (
                {"contrast": node.dummies} if node.dummies else {},
                replace(node, dummies=()),
            )
        chained.append(replace(node, edges=(Edge(chained[-1].name, filters),) if chained else ()))
    return chained


def _connect(path: Path, nodes: Sequence[Node], edges: Sequence[Any]) -> list[Node]:
    by_name = {node.name: node for node in nodes}
    for content in edges:
        parts = fields_of(f"{path}, an edge", content, ("Source", "Destination", "Filter"))
        source, destination = (str(parts.get(key)) for key in ("source", "destination"))
        for name in {source, destination} - set(by_name):
            refuse(str(path), f"an edge names no node {name!r}. The nodes are {listing(by_name)}")
        edge, node = (
            Edge(source, _filters(str(path), parts.get("filter", {}))),
            by_name[destination],
        )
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
            refuse(node.where, "a node fed by a Dataset node is not supported")
        if node.first_level and node.meta:
            refuse(node.where, "a meta node needs maps. Give it an edge from a glm node")
        if not node.first_level and (node.hrf or node.options):
            refuse(node.where, "HRF and Options belong to a node that fits time series")


def read_model(path: Path) -> StatsModel:
    keys = ("Name", "BIDSModelVersion", "Input", "Nodes", "Edges", "Steps")
    parts = fields_of(str(path), read_json(path), keys)
    draft = "nodes" not in parts
    nodes = [_node(path, each, draft) for each in listed(parts.get("nodes", parts.get("steps")))]
    if not nodes or len({node.name for node in nodes}) < len(nodes):
        refuse(str(path), "a model needs Nodes, each with a Name of its own")
    edges = listed(parts.get("edges"))
    nodes = _connect(path, nodes, edges) if edges else _chain(nodes, draft)
    _check_levels(nodes)
    return StatsModel(path, _filters(f"{path}, Input", parts.get("input", {})), tuple(nodes))
