"""The maps that reach a node along its edges, and the groups that it parts them into."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.dataset.layout import ENTITY_ORDER, comparable
from bidsapp.dataset.maps import (
    EffectMap,
    find_map_sets,
    require_current,
)
from bidsapp.dataset.staleness import stale_reasons
from bidsapp.dataset.study import Study
from bidsapp.errors import (
    DataError,
    MissingInputError,
    NothingSelectedError,
    listing,
)
from bidsapp.messages import warn
from bidsapp.model_files.map_variables import Traits, modelled
from bidsapp.model_files.schema import Edge, Node, StatsModel, refuse
from bidsapp.model_files.variables import level_name
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.secondlevel.options import SecondLevelOptions


def _passing(frame: pd.DataFrame, edge: Edge, node: Node) -> Any:
    chosen = np.ones(len(frame), dtype=bool)
    for key, values in edge.filters.items():
        offered = [level_name(x) for x in frame.get(key, ())]
        allowed = {comparable(key, value) for value in values}
        if not allowed & set(offered):
            refuse(
                node.where,
                f"no incoming map has {key} {listing(values)}. "
                f"They have {listing(sorted(set(offered)))}",
            )
        if absent := allowed - set(offered):
            warn(f"{node.where}: no incoming map has {key} {listing(absent)}.")
        chosen &= [value in allowed for value in offered]
    return chosen


def incoming_maps(
    model: StatsModel, node: Node, labels: Mapping[str, str], traits: Traits
) -> list[EffectMap]:
    """The maps along the node's edges. A Dataset node with none takes the study's maps.

    A participant's own node gets stale maps too, for `refuse_outdated` to fail its job on.
    """
    study, of_group = traits.study, node.level == "dataset"
    desc = "registered" if traits.options.registered and of_group else None
    contrasts = {key: values for key, values in model.filters.items() if key == "contrast"}
    command = command_for(study, "participant", "register" if desc else "glm")
    how = f"with: {command}" if desc else f"by t contrasts with: {command} --model {model.path}"
    found, having = [], set()
    for edge in node.edges or [Edge("", contrasts)]:
        own = {"node": (labels[edge.source],)} if edge.source else {}
        try:
            narrowed = replace(study, filters={**study.filters, **own})
            sets = find_map_sets(narrowed, desc, keep_stale=not of_group)
        except NothingSelectedError:
            sets = []
        if not (maps := [each for one in sets for each in one.maps]):
            among = f" with {study.describe_filters()}" if study.filters else ""
            raise MissingInputError(
                f"{node.where} has no maps{study.of_whom} to read{among} in "
                f"{listing(each.root for each in study.datasets)}. Make them {how}"
            )
        require_current(study, maps)
        having |= {each.effect.entities["sub"] for each in maps}
        found += [
            x
            for x, passes in zip(maps, _passing(traits.frame(maps), edge, node), strict=True)
            if passes
        ]
    study.require_named(having, f"map for the node {node.name!r}", f"make theirs {how}")
    if not found:
        refuse(node.where, "no incoming map meets all of an edge's filters at once. Loosen them")
    return list({each.effect.path: each for each in found}.values())


def group_maps(
    node: Node, frame: pd.DataFrame, options: SecondLevelOptions
) -> dict[tuple[tuple[str, str], ...], list[int]]:
    """Part the maps by GroupBy, by task and hemisphere, and by what the level implies."""
    for key in node.group_by:
        if key not in frame and key not in ENTITY_ORDER:
            refuse(
                node.where,
                f"GroupBy has {key!r}, which is no entity and no column of participants.tsv",
            )
    implied = {"run": ["sub", "ses", "run"], "session": ["sub", "ses"], "subject": ["sub"]}
    keys = [
        *node.group_by,
        *implied.get(node.level, []),
        "hemi",
        *([] if "task" in modelled(node, options) else ["task"]),
    ]
    keys, groups = [key for key in dict.fromkeys(keys) if key in frame], defaultdict(list)
    for i, row in enumerate(frame[keys].itertuples(index=False)):
        cell = tuple(zip(keys, map(level_name, row), strict=True))
        if blank := [key for key, value in cell if value == "n/a" and key not in ENTITY_ORDER]:
            warn(
                f"sub-{frame['sub'].iloc[i]} has no {blank[0]}, and is left out of {node.name!r}.",
                about=[frame["sub"].iloc[i]],
            )
        else:
            groups[cell].append(i)
    return groups


def refuse_outdated(study: Study, maps: Sequence[EffectMap]) -> None:
    """A participant's map is made from all of its parts, or is stale like them."""
    for file, why in stale_reasons(study, [each.effect for each in maps]).items():
        raise DataError(
            f"It needs {file.path.name}, a stale result {why}. Mend that, or leave the run out "
            "with --bids-filter-file."
        )
