"""The secondlevel stage: the flags become an `Analysis` of each contrast, and each is a job."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.maps import (
    EffectMap,
    MapSet,
    find_map_sets,
    require_current,
    unregistered_twins,
)
from bidsapp.dataset.participants import Traits
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import file_labels
from bidsapp.engine.jobs import Job, fail
from bidsapp.errors import DataError, MissingInputError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods._sample import Estimator
from bidsapp.options.stage import parameters
from bidsapp.stages.common.sample import choose_sample
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.secondlevel.analysis import (
    Analysis,
    Inference,
    Row,
    Test,
    inference_for,
    run_analysis,
)
from bidsapp.stages.secondlevel.options import SecondLevelOptions
from bidsapp.stages.secondlevel.subjects import Comparison, Family, families
from bidsapp.stages.secondlevel.terms import Between, between_design, labels_of, traits_for
from bidsapp.stages.secondlevel.variances import VarianceModel


def _estimator(options: SecondLevelOptions) -> Estimator:
    chosen = options
    if chosen.mixed_effects and chosen.within[:1] == ("contrast",):
        raise UsageError(
            "--mixed-effects cannot weight a difference of contrasts from the same runs, since "
            "their covariance is not stored. Make the difference with the glm stage's --contrast."
        )
    return "mixed" if chosen.mixed_effects else "ols"


def _find(study: Study, registered: bool) -> list[MapSet]:
    sets = find_map_sets(study, "registered" if registered else None)
    kind, stage = ("registered", "register") if registered else ("effect", "glm")
    command = command_for(study, "participant", stage)
    if not sets:
        raise MissingInputError(
            f"There are no {kind} maps{study.of_whom} in "
            f"{listing(each.root for each in study.datasets)}. Make them with: {command}"
        )
    having = {label for each in sets for label in each.people}
    study.require_named(having, f"{kind} map", f"make theirs with: {command}")
    return sets


def _twin_rows(rows: Sequence[Row], twins: Mapping[Path, EffectMap]) -> tuple[Row, ...]:
    maps = [each for row in rows for each in row.maps]
    if not all(each.registered for each in maps):
        return ()
    if lone := [each.effect.path for each in maps if each.effect.path not in twins]:
        warn(f"{lone[0]} has no unregistered map to go with it, so the report compares none.")
        return ()
    if outdated := [
        f"sub-{each.effect.entities['sub']}"
        for each in maps
        if each.metadata.get("ModelID") != twins[each.effect.path].metadata.get("ModelID")
    ]:
        warn(
            f"The registered maps of {listing(dict.fromkeys(outdated))} come from an earlier model "
            "than their unregistered ones. Run the register stage again."
        )
        return ()
    return tuple(replace(x, maps=tuple(twins[y.effect.path] for y in x.maps)) for x in rows)


def _tests(
    between: Between,
    variances: VarianceModel,
    comparison: Comparison,
    contrast: str,
    entities: Mapping[str, str],
) -> Iterator[Test]:
    """`entities` are those of the mean's test. The other terms add to its term, if it has one."""
    repeats = len(comparison.weights)
    labels = file_labels(each.label for each in between.effects if each.label)
    for each in between.effects:
        name, own = each.name, dict(entities)
        if comparison.name:
            name = f"{comparison.name} by {name}" if each.label else comparison.name
        if each.label:
            label = labels[each.label]
            own["term"] = (
                f"{own['term']}By{label[0].upper()}{label[1:]}" if "term" in own else label
            )
        weights = each.weights if repeats == 1 else np.kron(each.weights, np.eye(repeats))
        groups = variances.groups(each.weights)
        groups = replace(groups, labels=tuple(x for x in groups.labels for _ in range(repeats)))
        yield Test(name, weights, own, contrast, each.per, groups)


@dataclass(frozen=True)
class _Planner:
    study: Study
    options: SecondLevelOptions
    estimator: Estimator
    traits: Traits | None
    twins: Mapping[Path, EffectMap]

    def _inference(self, family: Family, people: Sequence[str]) -> Inference:
        chosen = self.options
        return replace(
            inference_for(self.options, family.entities),
            blocks=labels_of(self.traits, chosen.blocks, people),
            whole_blocks=chosen.whole_blocks,
        )

    def analyses(self, family: Family, label: str) -> Iterator[Analysis]:
        chosen, traits = self.options, self.traits
        sample = choose_sample(self.study, family.lacks, traits)
        sample.require(2, f"A group test of {family.contrast!r}")
        people = sample.participants
        require_current(self.study, [each for person in people for each in family.maps(person)])
        between, inference = (
            between_design(self.options, traits, people),
            self._inference(family, people),
        )
        declared = labels_of(traits, chosen.unequal_variances, people)
        variances = VarianceModel(chosen, between.factors, between.matrix, people, declared)
        named = {"model": chosen.analysis_label} if chosen.analysis_label else {}
        terms = file_labels(each.name for each in family.comparisons() if each.name)
        for each in family.comparisons():
            repeats = len(each.weights)
            if repeats > 1 and self.estimator != "ols":
                warn(f"The F test of any difference by {family.factor} has no mixed-effects form.")
                continue
            term = {"term": terms[each.name]} if each.name else {}
            entities = {**family.entities, **named, "contrast": label, **term}
            rows = tuple(row for person in people for row in family.rows(person, each))
            blocks = inference.blocks if repeats == 1 or inference.whole_blocks else ()
            columns = [f"{x} {i + 1}" for x in between.columns for i in range(repeats)]
            yield Analysis(
                entities,
                rows,
                np.kron(between.matrix, np.eye(repeats)),
                between.columns if repeats == 1 else tuple(columns),
                tuple(_tests(between, variances, each, family.contrast, entities)),
                self.estimator,
                replace(inference, blocks=tuple(x for x in blocks for _ in range(repeats))),
                repeats,
                sample,
                {traits.uri: traits.table.path} if traits else {},
                _twin_rows(rows, self.twins),
                parameters(self.options.group, chosen),
            )


def plan(
    study: Study,
    options: SecondLevelOptions,
    equivalent_model: Callable[[Analysis, SecondLevelOptions], Mapping[str, Any]] | None = None,
) -> list[Job]:
    """A contrast whose people cannot bear the design fails as a job, so that the others go on.

    `equivalent_model`, if any, gives the model file that is written beside each analysis.
    """
    estimator, sets = _estimator(options), _find(study, options.registered)
    twins = unregistered_twins(study, [each for one in sets for each in one.maps])
    planner = _Planner(study, options, estimator, traits_for(study, options), twins)
    found, jobs = families(sets, options.within), []
    labels = file_labels(each.contrast for each in found)
    for family in found:
        if len(family.people) < 2 and any(len(other.people) > 1 for other in found):
            warn(f"Only one person has the contrast {family.contrast!r}, so it is not tested.")
            continue
        label = labels[family.contrast]
        try:
            analyses = list(planner.analyses(family, label))
        except DataError as error:
            entities = {**family.entities, "contrast": label}
            jobs.append(Job("secondlevel", entities, partial(fail, error), ()))
            continue
        for each in analyses:
            if equivalent_model and not options.within:
                each = replace(each, equivalent=equivalent_model(each, options))
            jobs.append(Job("secondlevel", each.entities, partial(run_analysis, each), each.inputs))
    return jobs
