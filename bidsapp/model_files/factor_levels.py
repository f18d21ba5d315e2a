"""The levels that a first-level node names, set against those of the whole study's events."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import in_order
from bidsapp.dataset.text import listed
from bidsapp.model_files.schema import Node, refuse
from bidsapp.model_files.variables import level_name
from bidsapp.stages.common.vocabulary import Vocabulary


def _kind(step: Mapping[str, Any]) -> str:
    return str(step.get("name")).lower()


def _names(step: Mapping[str, Any], key: str) -> list[str]:
    return [str(name) for name in listed(step.get(key))]


def _results(step: Mapping[str, Any]) -> list[str]:
    return _names(step, "output") or _names(step, "input")


def _levelled(node: Node) -> Iterator[tuple[str, str]]:
    """Give each column that is factored or split by as it was read, and its levels' prefix."""
    changed = {name for step in node.instructions for name in _names(step, "output")}
    for step in node.instructions:
        by = _names(step, "by")
        if _kind(step) == "factor":
            separator = str(step.get("sep", "."))
            yield from ((x, x + separator) for x in _names(step, "input") if x not in changed)
        elif _kind(step) == "split" and len(by) == 1 and by[0] not in changed:
            yield from ((by[0], f"{name}.") for name in _results(step))
        changed.update(_results(step))


def check_levels(node: Node, study: Study, run_sets: Sequence[RunSet]) -> None:
    """A level that someone lacks is passed over, so a misspelt one must be caught here."""
    made = [name for step in node.instructions for name in _names(step, "output")]
    split = [
        f"{x}." for step in node.instructions if _kind(step) == "split" for x in _results(step)
    ]
    inputs = (name for step in node.instructions for name in _names(step, "input"))
    named = {*node.x, *inputs, *(name for each in node.contrasts for name in each.conditions)}
    for column, prefix in _levelled(node):
        vocabulary = Vocabulary(study, column, run_sets)
        if prefix in split and not vocabulary.names:  # by an entity, such as run
            continue
        # What a later step makes, or splits further, may begin alike.
        others = tuple(x for x in (*made, *split) if not prefix.startswith(x))
        rests = (
            x.removeprefix(prefix)
            for x in named
            if x.startswith(prefix) and not x.startswith(others)
        )
        levels = {re.sub(rf"^{re.escape(column)}\[(.*?)\]", r"\1", rest) for rest in rests}
        numbers = {
            level_name(float(x)) for x in vocabulary.names if re.fullmatch(r"-?[\d]+\.\d+", x)
        }
        known = vocabulary.names | (numbers if prefix in split else set())
        # A convolved level goes on as level_derivative or level_2.
        unknown = {x for x in levels if not {x, x.rpartition("_")[0]} & known}
        vocabulary.require(
            {x for x in unknown if not set(x) & set("*?[")}, f"{node.where}, by {column},"
        )


def with_references(node: Node, study: Study, run_sets: Sequence[RunSet]) -> Node:
    """Give each constrained Factor the first level of these runs' task, in the whole study.

    A run's own first level would differ among runs.
    """
    steps: list[Mapping[str, Any]] = []
    for step in node.instructions:
        if (
            _kind(step) != "factor"
            or step.get("constraint", "none") == "none"
            or "reflevel" in step
        ):
            steps.append(step)
            continue
        for column in _names(step, "input"):
            vocabulary = Vocabulary(study, column, run_sets)
            vocabulary.widen()
            remade = any(column in _results(each) for each in steps if _kind(each) != "dropna")
            if remade or not vocabulary.names:
                refuse(node.where, f"Factor of {column!r} with a Constraint needs a RefLevel")
            steps.append({**step, "input": column, "reflevel": in_order(vocabulary.names)[0]})
    return replace(node, instructions=tuple(steps))
