"""Nodes that fit maps, within a participant or across the group, as second-level analyses."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.formulas import FormulaDesign, level_name
from bidsapp.dataset.layout import ENTITY_ORDER, common_entities
from bidsapp.dataset.maps import EffectMap, check_independent, runs_of
from bidsapp.dataset.staleness import stale_reasons
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import file_labels, stem
from bidsapp.engine.jobs import Job
from bidsapp.errors import DataError, listing, suggestion
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.group import Estimator
from bidsapp.model_files import input_maps, map_variables
from bidsapp.model_files.contrasts import all_contrasts, weights_of
from bidsapp.model_files.map_contrasts import (
    chosen_contrasts,
    level_named,
    level_names,
    weights_for,
)
from bidsapp.model_files.masks import with_mask
from bidsapp.model_files.schema import INTERCEPT, Node, StatsModel
from bidsapp.options.stage import parameters
from bidsapp.stages.common.sample import GroupSample, choose_sample
from bidsapp.stages.secondlevel.analysis import PlannedTest, Row, SecondLevelAnalysis
from bidsapp.stages.secondlevel.jobs import analysis_jobs, failed_job, inference_for
from bidsapp.stages.secondlevel.options import SecondLevelOptions
from bidsapp.stages.secondlevel.variances import VarianceModel, factors_of


def _warn_of_shared_runs(
    node: Node, maps: Sequence[EffectMap], tests: Sequence[PlannedTest]
) -> None:
    runs = [run for effect_map in maps for run in runs_of(effect_map)]
    pooled = any(np.count_nonzero(test.weights) > 1 for test in tests) or node.x == (INTERCEPT,)
    if pooled and len(set(runs)) < len(runs):
        warn(
            f"{node.name!r} combines contrasts of the same runs as if they were independent, so "
            "its variances and p values are not right. Make that contrast in the runs' own node."
        )


def _refuse_namesakes(node: Node, analyses: Sequence[SecondLevelAnalysis]) -> None:
    uses = Counter((stem(test.entities), test.name) for each in analyses for test in each.tests)
    if twice := [name for (_, name), count in uses.items() if count > 1]:
        node.refuse(f"two of its tests would be named {twice[0]!r}. Rename a contrast")


@dataclass(frozen=True)
class _Planner:
    """Makes the analysis of each group of a node's maps.

    A group's `cell` holds its value for each key that the maps are grouped by.

    Attributes
    ----------
    label : str
        The node's label in file names.
    contrasts : sequence of str
        The contrasts of all the incoming maps.
    labels : mapping
        The label in file names of each contrast, and of each value that the maps are grouped by.
    levels : mapping
        Each column of X's values in the incoming maps and, at the Dataset level, in the study.
    """

    node: Node
    options: SecondLevelOptions
    label: str
    lookup: map_variables.MapColumns
    contrasts: Sequence[str]
    labels: Mapping[str, str]
    levels: Mapping[str, Collection[str]]

    def entities(self, cell: Mapping[str, str], maps: Sequence[EffectMap]) -> dict[str, str]:
        """Give the entities that a group's files share."""
        dropped = ["contrast", "stat", "term", "label"]
        if "run" not in self.node.group_by:
            dropped.append("run")
        if self.node.group_level:
            dropped.append("sub")
        entities = common_entities((effect_map.effect for effect_map in maps), dropped)
        if values := [self.labels[value] for key, value in cell.items() if key not in ENTITY_ORDER]:
            entities["label"] = "X".join(values)
        if self.node.group_level and self.options.analysis_label:
            entities["model"] = self.options.analysis_label
        entities["node"] = self.label
        if "contrast" in cell:
            entities["contrast"] = self.labels[cell["contrast"]]
        return entities

    def _units(self, frame: pd.DataFrame) -> list[list[int]]:
        """Give the maps of each unit, which is one row of the variables.

        At the Dataset level, a participant's maps that agree in all that the node uses are one
        unit. So a mean or a deviation is one over participants, however many runs each has.
        """
        if not self.node.group_level:
            return [[i] for i in range(len(frame))]
        names = map_variables.named_by(map_variables.modelled(self.node, self.options), frame)
        used = frame[list(dict.fromkeys(["sub", "contrast", *names]))]
        members = defaultdict(list)
        for i, row in enumerate(used.itertuples(index=False)):
            members[tuple(map(level_name, row))].append(i)
        return list(members.values())

    def _without_empty_levels(self, variables: map_variables.MapVariables) -> Node:
        """Take levels such as group.patient out of X, if the study has them and these maps not."""
        node = self.node
        lacking = [name for name in node.x if "." in name and not variables.find(name)]
        empty = [name for name in lacking if self._others_have([name])]
        if not empty:
            return node
        if len(empty) == len(node.x):
            node.refuse(f"nobody with a usable map is in {listing(empty)}")
        warn(f"{node.name!r}: X does without {listing(empty)} where no usable map has that level.")
        return replace(node, x=tuple(name for name in node.x if name not in empty))

    def _transformed(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Transform the variables. Give those of the design, and those that flags name."""
        node = self.node
        clashing = set(self.lookup.variables).intersection(self.contrasts)
        if clashing and "contrast" not in node.group_by:
            node.refuse(f"{listing(clashing)} is both a contrast and a column. Rename one")
        contrasts = [name for name in self.contrasts if name not in clashing]
        variables = map_variables.MapVariables(node.where, frame, contrasts, self.lookup.meanings)
        variables.apply(node.instructions)
        if node.group_level:
            node = self._without_empty_levels(variables)
        table = self.lookup.with_categories(variables.table(node), frame)
        flagged = {}
        for name in (self.options.blocks, self.options.unequal_variances):
            if name and node.group_level:
                flagged[name] = variables.column(variables.require(name)[0])
        return table, pd.DataFrame(flagged, index=table.index)

    def _left_out(
        self, cell: Mapping[str, str], participants: Sequence[str], gaps: pd.DataFrame
    ) -> dict[str, str]:
        """Say who has an n/a, and who has no map. `participants` has one for each row of `gaps`."""
        left_out = {}
        for i in np.flatnonzero(gaps.any(axis=1)).tolist():
            left_out[participants[i]] = f"n/a for {listing(gaps.columns[gaps.iloc[i]])}"
        # In a group chosen by a column, such as patients, the others are not missing.
        if self.node.group_level and set(cell) <= set(ENTITY_ORDER):
            having = set(participants)
            left_out |= choose_sample(
                self.lookup.study, lambda label: None if label in having else "has no map"
            ).left_out
        return left_out

    def _sample(self, entering: Collection[str], reasons: Mapping[str, str]) -> GroupSample:
        """Say who enters, given why anyone's maps do not, and warn of a group that is emptied."""
        left_out = {who: why for who, why in reasons.items() if who not in entering}
        in_part = {who: why for who, why in reasons.items() if who in entering}
        sample = GroupSample(tuple(entering), left_out, in_part)
        if not self.node.group_level:
            return sample
        # What a filter or GroupBy keeps out was meant to stay out.
        chosen = {key for edge in self.node.edges for key in edge.filters}
        concerned = {*entering, *left_out}
        for name, variable in self.lookup.variables.items():
            members = {x: concerned.intersection(who) for x, who in variable.members.items()}
            own = replace(variable, members={x: who for x, who in members.items() if who})
            if name not in chosen and (said := sample.emptied(name, own)):
                warn(f"{self.node.name!r}: {said}")
        return sample

    def _rows(self, units: Sequence[Sequence[EffectMap]], matrix: Floats) -> dict[int, Row]:
        """Give the analysis's rows, by their rows in `matrix`. Units that are all 0 get none.

        At the Dataset level, a participant's units with the same predictors are one row.
        """
        entering = np.flatnonzero(matrix.any(axis=1)).tolist()
        alike = defaultdict(list)
        for i in entering:
            first = units[i][0]
            alike[first.effect.entities["sub"], first.contrast, matrix[i].tobytes()].append(i)
        rows = {}
        for (participant, _, _), members in alike.items():
            maps = [effect_map for i in members for effect_map in units[i]]
            check_independent(maps)  # two edges may bring the same run
            rows[members[0]] = Row(f"sub-{participant}", tuple(maps))
        if self.node.group_level:
            return rows
        return {i: Row(units[i][0].effect.path.name, tuple(units[i])) for i in entering}

    def _tests(
        self,
        design: FormulaDesign,
        columns: list[str],
        absent: list[str],
        maps: Sequence[EffectMap],
        entities: Mapping[str, str],
    ) -> tuple[PlannedTest, ...]:
        """Give the tests on a design's `columns`, but for those that need an `absent` contrast."""
        contrasts = all_contrasts(self.node, columns, level_names(design))
        if not contrasts:
            self.node.refuse(f"its DummyContrasts match none of {listing(columns)}")
        # As in pybids, tests are named after the incoming contrast if there is only one.
        incoming = {effect_map.contrast for effect_map in maps}
        averages_one = len(self.contrasts) == 1 and columns == [INTERCEPT]
        named = len(incoming) == 1 and ("contrast" in self.node.group_by or averages_one)
        prefix = incoming.pop() if named else ""
        vector = partial(weights_for, design, columns, self.lookup.meanings)
        by_name = {}
        for contrast in contrasts:
            name = contrast.name
            weights, lacking = weights_of(self.node, contrast, vector)
            if weights is not None:
                if prefix:
                    name = prefix if name == INTERCEPT else f"{prefix}_{name}"
                by_name[name] = weights if contrast.joint else weights[0]
            elif set(lacking) <= set(absent) or self._others_have(lacking):
                if prefix and lacking == [name]:  # another incoming contrast's dummy
                    continue
                who = entities.get("sub")
                warn(
                    f"{f'sub-{who}' if who else stem(entities)} has no {lacking[0]}, so the "
                    f"contrast {name!r} is left out.",
                    about=[who] if who else [],
                )
            elif set(lacking) <= set(self.contrasts):
                self.node.refuse(
                    f"the contrast {name!r} compares incoming contrasts that X does not hold. Move "
                    "it to the node that fits the runs, or list them in X and drop contrast from "
                    "GroupBy"
                )
            else:
                raise DataError(
                    f"{self.node.where}: the contrast {name!r} uses {lacking[0]!r}"
                    f"{suggestion(lacking[0], columns)}, but this design has {listing(columns)}. "
                    "Name one of those or a level of a category in X, or add to X."
                )
        if not by_name and self.node.group_level and not absent:
            self.node.refuse("each of its contrasts needs a level that nobody in it has")
        labels = file_labels([*by_name, *self.contrasts])
        return tuple(
            PlannedTest(name, weights, {**entities, "contrast": labels[name]}, name)
            for name, weights in by_name.items()
        )

    def _others_have(self, names: Sequence[str]) -> bool:
        """Whether these are levels, such as sessions, that only maps outside this design have."""
        meanings = self.lookup.meanings
        return all(
            any(level_named(name, column, own, meanings) for column, own in self.levels.items())
            for name in names
        )

    @cached_property
    def _tables_by_owner(self) -> dict[str | None, dict[str, Path]]:
        tables: dict[str | None, dict[str, Path]] = defaultdict(dict)
        for uri, path in self.lookup.files.items():
            tables[name_entities(path.name).get("sub")][uri] = path
        return tables

    def _tables(self, participant: str | None) -> dict[str, Path]:
        """Give the tables behind a design. One participant's has none of the others' own."""
        if participant is None:
            return dict(self.lookup.files)
        return self._tables_by_owner[None] | self._tables_by_owner[participant]

    def _estimator(self, design: Floats) -> Estimator:
        if self.node.meta:
            return "mixed" if self.node.group_level else "fixed"
        if not self.node.group_level and len(design) <= np.linalg.matrix_rank(design):
            warn(
                f"{self.node.name!r} has no residual degrees of freedom for a glm, so it uses "
                "fixed effects."
            )
            return "fixed"
        return "ols"

    def analysis(
        self, cell: Mapping[str, str], maps: Sequence[EffectMap], frame: pd.DataFrame
    ) -> SecondLevelAnalysis | None:
        """Give a group's analysis, or None for a participant who lacks what every test needs."""
        node, options = self.node, self.options
        entities = self.entities(cell, maps)
        members = self._units(frame)
        units = [[maps[i] for i in unit] for unit in members]
        frame = frame.iloc[[unit[0] for unit in members]]

        # Drop the units that have an n/a.
        table, flagged = self._transformed(frame)
        gaps = pd.concat([table, flagged], axis=1).isna()
        left_out = self._left_out(cell, list(frame["sub"]), gaps)
        complete = np.flatnonzero(~gaps.any(axis=1)).tolist()
        if not complete:
            reasons = listing(dict.fromkeys(left_out.values()))
            who = listing(f"sub-{label}" for label in left_out)
            node.refuse(f"exclusions leave it empty. Every map of {who} lacks something: {reasons}")
        if len(complete) < len(units):  # centre and scale on those who are analysed
            units = [units[i] for i in complete]
            table, flagged = self._transformed(frame.iloc[complete])

        # A design of one participant, or of one contrast, does without the contrasts that it lacks.
        absent = []
        if (not node.group_level or "contrast" in node.group_by) and not node.formula:
            others = set(self.contrasts) - set(frame["contrast"])
            # A covariate may have a contrast's name, but is not all 0.
            absent = [x for x in table if x in others and not table[x].any()]
        if absent and len(absent) == len(table.columns) and INTERCEPT not in node.x:
            if "contrast" not in node.group_by:
                who = entities["sub"]
                warn(
                    f"sub-{who} has no {listing(absent)}, and is left out of {node.name!r}.",
                    about=[who],
                )
            return None

        design, columns = map_variables.design_of(node, table.drop(columns=absent))
        rows = self._rows(units, design.matrix)
        if not rows:
            node.refuse(f"no map enters its design, whose columns are {listing(columns)}")
        matrix = design.matrix[list(rows)]
        participants = [row.participant for row in rows.values()]
        entering = dict.fromkeys(participants)
        for who in frame["sub"].iloc[complete]:
            if who not in entering:
                left_out[who] = "zero in every column of X"
        sample = self._sample(entering, left_out)

        levels = {name: tuple(level_name(flagged[name].iloc[i]) for i in rows) for name in flagged}
        blocks = levels.get(options.blocks or "", ())
        options = with_mask(options, node, self.lookup.study, entities)
        inference = replace(inference_for(options, entities), blocks=blocks)
        tests = self._tests(design, columns, absent, maps, entities)
        if not tests:
            return None
        if node.group_level:
            factors = factors_of(design, list(rows))
            pooled, column = options.equal_variances, options.unequal_variances
            declared = levels.get(column or "", ())
            variances = VarianceModel(factors, matrix, participants, pooled, column, declared)
            tests = tuple(replace(test, groups=variances.groups(test.weights)) for test in tests)
        else:
            _warn_of_shared_runs(node, maps, tests)
        return SecondLevelAnalysis(
            entities,
            tuple(rows.values()),
            matrix,
            tuple(columns),
            tests,
            self._estimator(matrix),
            inference,
            sample=sample,
            tables=self._tables(entities.get("sub")),
            parameters={"node": node.name, **parameters(options.group, options)},
            definition=node.digest,
        )


def plan_higher(
    model: StatsModel,
    node: Node,
    labels: Mapping[str, str],
    study: Study,
    options: SecondLevelOptions,
) -> list[Job]:
    """Give a job for each group of maps that the node fits. `labels` name the nodes in files.

    A group that the design cannot be fitted to fails as a job, so that the others go on.
    """
    lookup = map_variables.MapColumns(study, node, options)
    maps = input_maps.incoming_maps(model, node, labels, lookup)
    if chosen := chosen_contrasts(node, sorted({effect_map.contrast for effect_map in maps})):
        maps = [effect_map for effect_map in maps if effect_map.contrast in chosen]
        node = replace(node, dummies=())
    frame = lookup.frame(maps)
    if node.group_level:
        input_maps.warn_of_empty_groups(node, lookup, set(frame["sub"]))
    groups = input_maps.group_maps(node, frame, options)
    contrasts = sorted({effect_map.contrast for effect_map in maps})
    values = {value for cell in groups for key, value in cell if key not in ENTITY_ORDER}
    value_labels = file_labels(values) | file_labels(contrasts)
    modelled = map_variables.named_by(map_variables.modelled(node, options), frame)
    levels = {name: set(map(level_name, frame[name])) for name in modelled}
    if node.group_level:
        for name in levels.keys() & lookup.variables.keys():
            levels[name].update(lookup.variables[name].members)
    planner = _Planner(node, options, labels[node.name], lookup, contrasts, value_labels, levels)
    stage = "secondlevel" if node.group_level else "glm"
    stale = {} if node.group_level else stale_reasons(study, [each.effect for each in maps])
    jobs, analyses = [], []
    for pairs, members in groups.items():
        cell = dict(pairs)
        own = [maps[i] for i in members]
        try:
            input_maps.refuse_outdated(own, stale)
            analysis = planner.analysis(cell, own, frame.iloc[members])
        except DataError as error:
            jobs.append(failed_job(stage, [planner.entities(cell, own)], error))
            continue
        if analysis is not None:
            analyses.append(analysis)
    _refuse_namesakes(node, analyses)
    return [*jobs, *analysis_jobs(stage, analyses, study, model.path)]
