"""The levels that a first-level node names, checked against the whole study's events."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsapp.dataset.formulas import level_name
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import in_order
from bidsapp.dataset.text import listed
from bidsapp.model_files.schema import Node
from bidsapp.model_files.variables import columns_behind, respelt
from bidsapp.stages.common.vocabulary import Vocabulary


def _kind(step: Mapping[str, Any]) -> str:
    return str(step.get("name")).lower()


def _names(step: Mapping[str, Any], key: str) -> list[str]:
    return [str(name) for name in listed(step.get(key))]


def _results(step: Mapping[str, Any]) -> list[str]:
    return _names(step, "output") or _names(step, "input")


def _columns_with_levels(node: Node, named: Collection[str]) -> Iterator[tuple[str, str]]:
    """Give each untransformed column that is factored or split by, and its levels' prefix.

    The last are those that may be factored with no step, since `named` has a column.level.
    """
    changed = {name for step in node.instructions for name in _names(step, "output")}
    for step in node.instructions:
        by = _names(step, "by")
        if _kind(step) == "factor":
            separator = str(step.get("sep", "."))
            yield from ((x, x + separator) for x in _names(step, "input") if x not in changed)
        elif _kind(step) == "split" and len(by) == 1 and by[0] not in changed:
            yield from ((by[0], f"{name}.") for name in _results(step))
        if _kind(step) not in ("select", "dropna"):
            changed.update(_results(step))
    implied = {column for name in named for column in columns_behind(name)}
    yield from ((column, f"{column}.") for column in sorted(implied - changed))


def check_levels(node: Node, study: Study, run_sets: Sequence[RunSet]) -> None:
    """Refuse a level that nobody in the study has.

    A level that one participant lacks is passed over, so a misspelt one must be caught here.
    """
    named = {*node.x, *node.conditions}
    outputs, split_prefixes = [], []
    for step in node.instructions:
        named.update(_names(step, "input"))
        outputs += _names(step, "output")
        if _kind(step) == "split":
            split_prefixes += [f"{name}." for name in _results(step)]

    for column, prefix in _columns_with_levels(node, named):
        vocabulary = Vocabulary(study, column, run_sets)
        known = set(vocabulary.names)
        if not known:  # it is an entity, such as run, or no column, which the jobs report
            continue
        if prefix in split_prefixes:
            # Split names the level 1.0 as 1.
            known |= {level_name(float(x)) for x in known if re.fullmatch(r"-?\d+\.\d+", x)}
        # What a later step makes, or splits further, may begin alike.
        others = tuple(x for x in (*outputs, *split_prefixes) if not prefix.startswith(x))
        unknown = set()
        for name in named:
            if not name.startswith(prefix) or name.startswith(others):
                continue
            level = re.sub(rf"^{re.escape(column)}\[(.*?)\]", r"\1", name.removeprefix(prefix))
            # A convolved level goes on as level_derivative or level_2.
            spellings = {respelt(level, known), level.rpartition("_")[0]}
            if spellings & known or set(level) & set("*?["):
                continue
            if not Vocabulary(study, name, run_sets).names:  # a column may have a dot in its name
                unknown.add(level)
        vocabulary.require(unknown, f"{node.where}, by {column},")


def with_references(node: Node, study: Study, run_sets: Sequence[RunSet]) -> Node:
    """Give each constrained Factor the first level of these runs' task, in the whole study.

    A run's own first level would differ among runs.
    """
    steps: list[Mapping[str, Any]] = []
    for step in node.instructions:
        constraint = str(step.get("constraint", "none")).lower()
        constrained = _kind(step) == "factor" and constraint != "none"
        if not constrained or "reflevel" in step:
            steps.append(step)
            continue
        for column in _names(step, "input"):
            vocabulary = Vocabulary(study, column, run_sets)
            vocabulary.widen()
            remade = any(column in _results(done) for done in steps if _kind(done) != "dropna")
            if remade or not vocabulary.names:
                node.refuse(f"Factor of {column!r} with a Constraint needs a RefLevel")
            steps.append({**step, "input": column, "reflevel": in_order(vocabulary.names)[0]})
    return replace(node, instructions=tuple(steps))
