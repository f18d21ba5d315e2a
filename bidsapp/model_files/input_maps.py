"""The maps that reach a node along its edges, and the groups that it splits them into."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from bidsapp.dataset.formulas import NO_LEVEL, level_name
from bidsapp.dataset.layout import ENTITY_ORDER, BidsFile, comparable
from bidsapp.dataset.levels import level_called
from bidsapp.dataset.maps import SEPARATING, EffectMap, find_map_sets, require_current
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools
from bidsapp.model_files.map_variables import MapColumns, Meanings, modelled
from bidsapp.model_files.schema import Edge, Node, StatsModel
from bidsapp.stages.common.sample import choose_sample
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.secondlevel.options import SecondLevelOptions

# The entities that a level groups by, whatever GroupBy says.
_IMPLIED = {"run": ["sub", "ses", "run"], "session": ["sub", "ses"], "subject": ["sub"]}


def _passing(frame: pd.DataFrame, edge: Edge, node: Node, meanings: Meanings) -> Bools:
    """Mark the maps that meet an edge's filters."""
    passing = np.ones(len(frame), dtype=bool)
    for key, values in edge.filters.items():
        offered = [level_name(x) for x in frame.get(key, ())]
        if key in meanings:
            allowed = {level_called(x, key, set(offered), meanings[key]) for x in values}
        elif key == "contrast":  # which goes by its name, dots and all, and not by its label
            allowed = set(values)
        else:
            allowed = {str(comparable(key, value)) for value in values}
        if not allowed & set(offered):
            node.refuse(
                f"no incoming map has {key} {listing(values)}. "
                f"They have {listing(sorted(set(offered)))}"
            )
        if absent := allowed - set(offered):
            warn(f"{node.where}: no incoming map has {key} {listing(absent)}.")
        passing &= [value in allowed for value in offered]
    return passing


def _maps_from(study: Study, source: str | None, desc: str | None, stale: bool) -> list[EffectMap]:
    """Find the maps of the node whose label is `source`, or else the study's."""
    if source:
        study = replace(study, filters={**study.filters, "node": (source,)})
    try:
        map_sets = find_map_sets(study, desc, keep_stale=stale)
    except NothingSelectedError:
        return []
    return [effect_map for map_set in map_sets for effect_map in map_set.maps]


def incoming_maps(
    model: StatsModel, node: Node, labels: Mapping[str, str], columns: MapColumns
) -> list[EffectMap]:
    """Find the maps along the node's edges. A Dataset node with none takes the study's maps.

    `labels` are the nodes' labels in file names. A participant's own node gets stale maps too, for
    `refuse_outdated` to fail its job on.
    """
    study = columns.study
    desc = "registered" if columns.options.registered and node.group_level else None
    command = command_for(study, "register" if desc else "glm")
    how = f"with: {command}" if desc else f"by t contrasts with: {command} --model {model.path}"
    contrasts = {key: values for key, values in model.filters.items() if key == "contrast"}
    by_path, participants = {}, set()
    for edge in node.edges or [Edge("", contrasts)]:
        source = labels[edge.source] if edge.source else None
        maps = _maps_from(study, source, desc, stale=not node.group_level)
        if not maps:
            among = f" with {study.describe_filters()}" if study.filters else ""
            raise MissingInputError(
                f"{node.where} has no maps{study.of_whom} to read{among} in "
                f"{listing(dataset.root for dataset in study.datasets)}. Make them {how}"
            )
        require_current(study, maps)
        participants |= {effect_map.effect.entities["sub"] for effect_map in maps}
        # The other columns wait, so that a map that is filtered out has none of its cells judged.
        frame = columns.frame(maps, edge.filters)
        for effect_map in compress(maps, _passing(frame, edge, node, columns.meanings)):
            by_path[effect_map.effect.path] = effect_map
    study.require_named(participants, f"map for the node {node.name!r}", f"make theirs {how}")
    if not by_path:
        node.refuse("no incoming map meets all of an edge's filters at once. Loosen them")
    return list(by_path.values())


def group_maps(
    node: Node, frame: pd.DataFrame, options: SecondLevelOptions
) -> dict[tuple[tuple[str, str], ...], list[int]]:
    """Split the maps by GroupBy, by what the level implies, by hemisphere and by task.

    Tasks stay together only if the model uses `task`.

    Returns
    -------
    dict
        The rows of `frame` in each group, under the group's pairs of key and value.
    """
    for key in node.group_by:
        if key not in frame and key not in ENTITY_ORDER:
            node.refuse(
                f"GroupBy has {key!r}, which is no entity and no column of the study's tables"
            )
    keys = [*node.group_by, *_IMPLIED.get(node.level, []), *SEPARATING]
    if "task" not in modelled(node, options):
        keys.append("task")
    keys = [key for key in dict.fromkeys(keys) if key in frame]
    groups = defaultdict(list)
    for i, row in enumerate(frame[keys].itertuples(index=False)):
        cell = tuple(zip(keys, map(level_name, row), strict=True))
        blank = [key for key, value in cell if value == NO_LEVEL and key not in ENTITY_ORDER]
        if blank:
            who = frame["sub"].iloc[i]
            warn(
                f"A map of sub-{who} has no {blank[0]}, and is left out of {node.name!r}.",
                about=[who],
            )
        else:
            groups[cell].append(i)
    return groups


def warn_of_empty_groups(node: Node, columns: MapColumns, having: Collection[str]) -> None:
    """Name the groups of GroupBy in which nobody is among the participants `having` a map."""
    filtered = {key for edge in node.edges for key in edge.filters}
    lack = "has no map that meets the edges' filters" if filtered else "has no map"
    sample = choose_sample(columns.study, lambda label: None if label in having else lack)
    for name in sorted(columns.variables.keys() & set(node.group_by) - filtered):
        # Whatever GroupBy names has groups, even if it holds numbers.
        if said := sample.emptied(name, replace(columns.variables[name], categorical=True)):
            warn(f"{node.name!r}: {said}")


def refuse_outdated(maps: Sequence[EffectMap], stale: Mapping[BidsFile, str]) -> None:
    """Refuse to make a participant's map if any of its parts is stale, so that it is stale too."""
    for each in maps:
        if why := stale.get(each.effect):
            raise DataError(
                f"It needs {each.effect.path.name}, a stale result {why}. Mend that, or leave the "
                "run out with --bids-filter-file."
            )
