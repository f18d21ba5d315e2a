"""Nodes that fit maps, as the secondlevel stage's description."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bidsapp.dataset.layout import ENTITY_ORDER, common_entities
from bidsapp.dataset.maps import (
    EffectMap,
    check_independent,
    runs_of,
)
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import file_labels, stem
from bidsapp.engine.jobs import Job, fail
from bidsapp.errors import (
    DataError,
    listing,
    suggestion,
)
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.group import Estimator
from bidsapp.model_files.contrasts import all_contrasts, weights_of
from bidsapp.model_files.input_maps import group_maps, incoming_maps, refuse_outdated
from bidsapp.model_files.map_variables import MapVariables, Traits, design_of, modelled, named_by
from bidsapp.model_files.schema import INTERCEPT, Node, StatsModel, refuse
from bidsapp.model_files.variables import level_name
from bidsapp.options.stage import parameters
from bidsapp.stages.common.sample import GroupSample, choose_sample
from bidsapp.stages.secondlevel.analysis import PlannedTest, Row, SecondLevelAnalysis
from bidsapp.stages.secondlevel.jobs import inference_for, run_analysis
from bidsapp.stages.secondlevel.options import SecondLevelOptions
from bidsapp.stages.secondlevel.variances import VarianceModel, factors_of


def _vector(columns: Sequence[str], name: str) -> Floats | None:
    """Older formulaic wrote [T.level] also for the levels of a design with no intercept."""
    found = [
        x
        for x in (name, name.replace("[T.", "["), name.replace("Intercept", INTERCEPT))
        if x in columns
    ]
    return np.eye(len(columns))[columns.index(found[0])] if found else None


def _warn_of_shared_runs(
    node: Node, maps: Sequence[EffectMap], tests: Sequence[PlannedTest]
) -> None:
    runs = [run for each in maps for run in runs_of(each)]
    pooled = any(np.count_nonzero(x.weights) > 1 for x in tests) or node.x == (INTERCEPT,)
    if pooled and len(set(runs)) < len(runs):
        warn(
            f"{node.name!r} combines contrasts of the same runs as if they were independent, so "
            "its variances and p values are not right. Make that contrast in the runs' own node."
        )


def _refuse_namesakes(node: Node, analyses: Sequence[SecondLevelAnalysis]) -> None:
    uses = Counter((stem(test.entities), test.name) for each in analyses for test in each.tests)
    if twice := [name for (_, name), count in uses.items() if count > 1]:
        refuse(node.where, f"two of its tests would be named {twice[0]!r}. Rename a contrast")


@dataclass(frozen=True)
class _Planner:
    node: Node
    label: str
    traits: Traits
    contrasts: Sequence[str]  # of all incoming maps
    labels: Mapping[str, str]  # of the values that the maps are grouped by

    def entities(self, cell: Mapping[str, str], maps: Sequence[EffectMap]) -> dict[str, str]:
        own = [key for key in ("run",) if key not in self.node.group_by]
        own += ["sub"] if self.node.level == "dataset" else []
        found = common_entities(
            (x.effect for x in maps), (*own, "contrast", "stat", "term", "label")
        )
        if values := [self.labels[value] for key, value in cell.items() if key not in ENTITY_ORDER]:
            found["label"] = "X".join(values)
        if self.node.level == "dataset" and (name := self.traits.options.analysis_label):
            found["model"] = name
        return {
            **found,
            "node": self.label,
            **({"contrast": self.labels[cell["contrast"]]} if "contrast" in cell else {}),
        }

    def _units(self, maps: Sequence[EffectMap], frame: pd.DataFrame) -> list[list[int]]:
        """At the Dataset level, join a person's maps that agree in all that the node uses.

        So a mean or a deviation is one over people, however many runs each has.
        """
        if self.node.level != "dataset":
            return [[i] for i in range(len(maps))]
        names = modelled(self.node, self.traits.options)
        used = frame[list(dict.fromkeys(["sub", "contrast", *named_by(names, frame)]))]
        members = defaultdict(list)
        for i, row in enumerate(used.itertuples(index=False)):
            members[tuple(map(level_name, row))].append(i)
        return list(members.values())

    def _columns(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Transform the variables. Give those of the design, and those that flags name."""
        node, chosen = self.node, self.traits.options
        clashing = self.traits.columns.intersection(self.contrasts)
        if clashing and "contrast" not in node.group_by:
            refuse(node.where, f"{listing(clashing)} is both a contrast and a column. Rename one")
        variables = MapVariables(
            node.where, frame, [x for x in self.contrasts if x not in clashing]
        )
        variables.apply(node.instructions)
        table, flags = variables.table(node), (chosen.blocks, chosen.unequal_variances)
        flagged = [x for x in flags if x and node.level == "dataset"]
        extra = {name: variables.column(variables.require(name)[0]) for name in flagged}
        return table, pd.DataFrame(extra, index=table.index)

    def _rows(self, units: Sequence[Sequence[EffectMap]], matrix: Floats) -> dict[int, Row]:
        """At the Dataset level, a person's maps with the same predictors are one row."""
        members: dict[object, list[int]] = defaultdict(list)
        for i in np.flatnonzero(matrix.any(axis=1)).tolist():
            person = units[i][0].effect.entities["sub"], units[i][0].contrast, matrix[i].tobytes()
            members[person].append(i)
        for own in members.values():  # two edges may bring the same run
            check_independent([each for i in own for each in units[i]])
        apart = ([i] for i in sorted(i for own in members.values() for i in own))
        rows = {}
        for own in members.values() if self.node.level == "dataset" else apart:
            file = units[own[0]][0].effect
            label = (
                f"sub-{file.entities['sub']}" if self.node.level == "dataset" else file.path.name
            )
            rows[own[0]] = Row(label, tuple(each for i in own for each in units[i]))
        return rows

    def _tests(
        self,
        columns: list[str],
        absent: list[str],
        incoming: str | None,
        entities: Mapping[str, str],
    ) -> list[PlannedTest]:
        """As in pybids, tests are named after the incoming contrast if there is only one."""
        if not (contrasts := all_contrasts(self.node, columns)):
            refuse(self.node.where, "it has no Contrasts or DummyContrasts, so it gives nothing")
        named = {}
        for each in contrasts:
            weights, lacking = weights_of(each, partial(_vector, columns))
            if weights is None and set(lacking) <= set(absent):
                person = f"sub-{entities['sub']}"
                warn(
                    f"{person} has no {lacking[0]}, so the contrast {each.name!r} is left out.",
                    about=[entities["sub"]],
                )
                continue
            if weights is None:
                raise DataError(
                    f"{self.node.where}: the contrast {each.name!r} uses {lacking[0]!r}"
                    f"{suggestion(lacking[0], columns)}, but this design has {listing(columns)}."
                )
            parts = (incoming, "" if each.name == INTERCEPT and incoming else each.name)
            named["_".join(filter(None, parts))] = weights if each.joint else weights[0]
        labels = file_labels([*named, *self.contrasts])
        return [
            PlannedTest(x, weights, {**entities, "contrast": labels[x]}, x)
            for x, weights in named.items()
        ]

    def _estimator(self, design: Floats) -> Estimator:
        if self.node.level == "dataset":
            return "mixed" if self.node.meta else "ols"
        if not self.node.meta and len(design) <= np.linalg.matrix_rank(design):
            warn(f"{self.node.name!r} has no maps to spare for a glm, so it uses fixed effects.")
            return "fixed"
        return "fixed" if self.node.meta else "ols"

    def analysis(
        self, cell: Mapping[str, str], maps: Sequence[EffectMap], frame: pd.DataFrame
    ) -> SecondLevelAnalysis | None:
        """Give nothing for a person who lacks the contrasts that every test needs."""
        node, options, entities = self.node, self.traits.options, self.entities(cell, maps)
        members, chosen = self._units(maps, frame), options
        units, frame = [[maps[i] for i in x] for x in members], frame.iloc[[x[0] for x in members]]
        table, extra = self._columns(frame)
        gaps = pd.concat([table, extra], axis=1).isna()
        left_out = {
            frame["sub"].iloc[i]: f"n/a for {listing(gaps.columns[gaps.iloc[i]])}"
            for i in np.flatnonzero(gaps.any(axis=1))
        }
        if node.level == "dataset" and not set(cell) - {*ENTITY_ORDER}:
            study, having = self.traits.study, set(frame["sub"])
            left_out |= choose_sample(
                study, lambda x: None if x in having else "has no map"
            ).left_out
        whole = np.flatnonzero(~gaps.any(axis=1)).tolist()
        if not whole:
            refuse(
                node.where,
                f"every map lacks something: {listing(dict.fromkeys(left_out.values()))}",
            )
        if len(whole) < len(units):  # centre and scale on those who are analysed
            units, (table, extra) = [units[i] for i in whole], self._columns(frame.iloc[whole])
        absent = [x for x in table if x in self.contrasts and x not in set(frame["contrast"])]
        absent = [] if node.level == "dataset" or node.formula else absent
        if absent and len(absent) == len(table.columns) and INTERCEPT not in node.x:
            warn(
                f"sub-{entities['sub']} has no {listing(absent)}, "
                f"and is left out of {node.name!r}.",
                about=[entities["sub"]],
            )
            return None
        design, columns = design_of(node, table.drop(columns=absent))
        rows = self._rows(units, design.matrix)
        matrix = design.matrix[list(rows)]
        present = dict.fromkeys(row.participant for row in rows.values())
        for person in (each[0].effect.entities["sub"] for each in units):
            left_out |= {} if person in present else {person: "zero in every column of X"}
        if not rows:
            refuse(node.where, f"no map enters its design, whose columns are {listing(columns)}")
        labels = {name: tuple(level_name(extra[name].iloc[i]) for i in rows) for name in extra}
        inference = replace(
            inference_for(options, entities),
            blocks=labels.get(chosen.blocks or "", ()),
            whole_blocks=chosen.whole_blocks,
        )
        incoming = {each.contrast for each in maps}
        single = incoming.pop() if len(incoming) == 1 and "contrast" in node.group_by else None
        tests = tuple(self._tests(columns, absent, single, entities))
        if not tests:
            return None
        if node.level == "dataset":
            people = [row.participant for row in rows.values()]
            declared = labels.get(chosen.unequal_variances or "", ())
            variances = VarianceModel(
                chosen, factors_of(design, list(rows)), matrix, people, declared
            )
            tests = tuple(replace(x, groups=variances.groups(x.weights)) for x in tests)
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
            sample=GroupSample(tuple(present), left_out),
            tables=dict(self.traits.files),
            parameters={"node": node.name, **parameters(options.group, chosen)},
            definition=node.digest,
        )


def plan_higher(
    model: StatsModel,
    node: Node,
    labels: Mapping[str, str],
    study: Study,
    options: SecondLevelOptions,
) -> list[Job]:
    """A group of maps that cannot bear the design fails as a job, so that the others go on."""
    traits = Traits(study, node, options)
    maps = incoming_maps(model, node, labels, traits)
    frame = traits.frame(maps)
    groups, contrasts = group_maps(node, frame, options), sorted({each.contrast for each in maps})
    values = {value for cell in groups for key, value in cell if key not in ENTITY_ORDER}
    planner = _Planner(
        node, labels[node.name], traits, contrasts, file_labels(values) | file_labels(contrasts)
    )
    stage, jobs = "secondlevel" if node.level == "dataset" else "glm", []
    analyses = []
    for key, members in groups.items():
        cell, own = dict(key), [maps[i] for i in members]
        try:
            if node.level != "dataset":
                refuse_outdated(study, own)
            analysis = planner.analysis(cell, own, frame.iloc[members])
        except DataError as error:
            jobs.append(Job(stage, planner.entities(cell, own), partial(fail, error), ()))
            continue
        if analysis is None:
            continue
        analyses.append(analysis)
        inputs = (*analysis.inputs, model.path)
        jobs.append(Job(stage, analysis.entities, partial(run_analysis, analysis), inputs))
    _refuse_namesakes(node, analyses)
    return jobs
