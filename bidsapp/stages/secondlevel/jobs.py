"""The secondlevel stage: the flags become analyses of each contrast, and each is a job."""

from collections import Counter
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
from bidsapp.dataset.templateflow import find_anatomy, template_space
from bidsapp.derivatives.names import file_labels, stem
from bidsapp.engine.jobs import Context, Job, fail
from bidsapp.errors import DataError, MissingInputError, UsageError, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.errors import MethodError
from bidsapp.methods.group import Estimator, fit_group
from bidsapp.options.stage import parameters
from bidsapp.report.blocks import Section, Table, as_text
from bidsapp.stages.common.sample import choose_sample
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.secondlevel.analysis import Inference, PlannedTest, Row, SecondLevelAnalysis
from bidsapp.stages.secondlevel.atlases import choose_atlas
from bidsapp.stages.secondlevel.compute import Results, fit_rows
from bidsapp.stages.secondlevel.corrections import correct
from bidsapp.stages.secondlevel.inputs import check_maps, read_rows
from bidsapp.stages.secondlevel.options import PERMUTATIONS, SecondLevelOptions
from bidsapp.stages.secondlevel.outputs import write_results
from bidsapp.stages.secondlevel.terms import Between, between_design, labels_of, traits_for
from bidsapp.stages.secondlevel.variances import VarianceModel
from bidsapp.stages.secondlevel.within import Comparison, Family, families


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
    having = {label for each in sets for label in each.participants}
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
) -> Iterator[PlannedTest]:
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
        yield PlannedTest(name, weights, own, contrast, each.per, groups)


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

    def analyses(self, family: Family, label: str) -> Iterator[SecondLevelAnalysis]:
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
            yield SecondLevelAnalysis(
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
    equivalent_model: Callable[[SecondLevelAnalysis, SecondLevelOptions], Mapping[str, Any]]
    | None = None,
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


_SMALL_GROUP = 20


def inference_for(options: SecondLevelOptions, entities: Mapping[str, str]) -> Inference:
    """The inference that the flags ask for, apart from exchangeability blocks."""
    chosen, count = options, options.group.permutations
    if chosen.whole_blocks and not chosen.blocks:
        raise UsageError("--whole-blocks needs --blocks COLUMN. Add it.")
    if chosen.equal_variances and chosen.unequal_variances:
        raise UsageError("--equal-variances and --unequal-variances contradict. Choose one.")
    space = template_space(entities)
    return Inference(
        PERMUTATIONS if count is None else count,
        tuple(dict.fromkeys(chosen.corrections)),
        chosen.cluster_p,
        chosen.connectivity,
        chosen.min_people,
        atlas=choose_atlas(chosen.cluster_atlas, space),
        template=find_anatomy(space),
        mask=options.selection.mask,
        alternative="two-sided" if "sub" in entities else chosen.alternative,
    )


def _check_design(analysis: SecondLevelAnalysis) -> None:
    """Try each test on made-up data, so that a fault is named before any map is read."""
    made_up = np.arange(len(analysis.rows))[:, None] + 1.0
    for test in analysis.tests:
        try:
            fit_group(
                made_up,
                analysis.design,
                [test.weights],
                estimator=analysis.estimator_of(test),
                variances=made_up if analysis.estimator in ("mixed", "fixed") else None,
                groups=test.groups.labels or None,
            )
        except MethodError as error:
            raise DataError(
                f"Cannot test {test.name!r} with the columns {listing(analysis.columns)}. {error}"
            ) from None


def _with_people_as_blocks(analysis: SecondLevelAnalysis) -> SecondLevelAnalysis:
    """Several rows of one person are not independent, so they are rearranged together."""
    units = analysis.units
    then = "Rely on the corrected maps, which rest on permutations."
    if not analysis.inference.permutations:
        then = "So does the FDR, with no --permutations. Add them."
    if analysis.inference.whole_blocks and len(set(analysis.inference.blocks)) < len(set(units)):
        warn(f"The uncorrected p treats the people of a block as independent. {then}")
    if len(set(units)) == len(units) or analysis.estimator == "fixed":
        return analysis
    marks = np.equal.outer(units, sorted(set(units)))
    with_people, without = (np.hstack([analysis.design, x]) for x in (marks, marks[:, :0]))
    if analysis.repeats == 1 and np.linalg.matrix_rank(with_people) > np.linalg.matrix_rank(
        without
    ):
        warn(f"The uncorrected p treats a person's several rows as independent. {then}")
    blocks, whole = analysis.inference.blocks, analysis.inference.whole_blocks
    if blocks and whole and len(set(zip(units, blocks, strict=True))) == len(set(units)):
        return analysis
    if len(set(zip(units, blocks, strict=False))) > len(set(blocks)):  # or they are the people
        warn("--blocks would part a person's rows, so whole people's signs are flipped instead.")
    inference = replace(analysis.inference, blocks=tuple(units), whole_blocks=True)
    return replace(analysis, inference=inference)


def _warn_of_assumptions(analysis: SecondLevelAnalysis) -> None:
    for test in analysis.tests:
        for caveat in test.groups.caveats:
            warn(caveat)
    sizes = [size for test in analysis.tests for size in Counter(test.groups.labels).values()]
    small = any(size < _SMALL_GROUP for size in sizes)
    if small or analysis.estimator == "mixed" or analysis.repeats > 1:
        then = "Prefer the corrected maps, which rest on permutations."
        if not analysis.inference.permutations:
            then = "With no --permutations the FDR rests on them, and may find too much."
        warn(f"This test's uncorrected p values can be too small far in the tail. {then}")
    joint = [test.name for test in analysis.tests if test.weights.ndim > 1]
    if joint and analysis.inference.alternative != "two-sided":
        warn(f"An F test has no direction, so --alternative does not apply to {listing(joint)}.")


def _show_plan(analysis: SecondLevelAnalysis) -> None:
    print(
        f"secondlevel {stem(analysis.entities)}: {len(set(analysis.units))} "
        f"{'maps' if analysis.within_participant else 'people'}; estimator: {analysis.estimator}; "
        f"permutations: {analysis.inference.permutations}; "
        f"alternative: {analysis.inference.alternative}"
    )
    design = [[x.label, *row] for x, row in zip(analysis.rows, analysis.design, strict=True)]
    tests = [
        [test.name, "t" if test.weights.ndim == 1 else "F", *(row.round(12) + 0.0)]
        for test in analysis.tests
        for row in np.atleast_2d(test.weights)
    ]
    print(as_text(Table("Design", ["Row", *analysis.columns], design)))
    print(as_text(Table("Tests", ["Name", "Kind", *analysis.columns], tests)))
    for test in analysis.tests:
        if groups := sorted(set(test.groups.labels)):
            print(f"{test.name} has a variance for each of: {listing(groups)}")


def run_analysis(analysis: SecondLevelAnalysis, context: Context) -> Section | None:
    """Read, fit, correct and write. Under --dry-run, only check and show the design."""
    analysis.sample.warn_of_left_out()
    _check_design(analysis)
    check_maps(analysis)
    _warn_of_assumptions(analysis)
    analysis = _with_people_as_blocks(analysis)
    if context.options.running.dry_run:
        _show_plan(analysis)
        return None
    data = read_rows(analysis, analysis.inference.mask)
    fits = len({test.groups.labels for test in analysis.tests})
    with progress("fitting", fits * len(data.locations), "locations") as advance:
        fit = fit_rows(analysis, data, context.threads, advance)
    tests = zip(analysis.tests, fit.tests, strict=True)
    corrected = tuple(correct(analysis, data, test, found, context) for test, found in tests)
    results = Results(analysis, data, fit, corrected)
    if outlying := [row[0] for row in results.people if row[-1]]:
        warn(f"The maps of {listing(outlying)} stand out from the rest. They are kept.")
    write_results(results, context)
    if not context.wants_report:
        return None
    from bidsapp.stages.secondlevel.report import section

    return section(results)
