"""The flags become analyses of each contrast, and each analysis is a job."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.maps import EffectMap, require_current, scans_of, unregistered_twins
from bidsapp.dataset.meshes import meshes_of
from bidsapp.dataset.participants import Traits, read_traits
from bidsapp.dataset.study import Study
from bidsapp.dataset.templateflow import find_anatomy, template_space
from bidsapp.dataset.variables import VariableLookup
from bidsapp.derivatives.names import file_labels, stem
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import DataError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.options.group import check_blocks
from bidsapp.options.stage import parameters
from bidsapp.report.blocks import Section, Table, as_text
from bidsapp.report.pages import mark_section, store_section
from bidsapp.stages.common.room import Footprint, make_room
from bidsapp.stages.common.sample import choose_sample
from bidsapp.stages.secondlevel import compute, inputs, outputs
from bidsapp.stages.secondlevel.analysis import Inference, PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.benefit import plan_benefit
from bidsapp.stages.secondlevel.hemispheres import paired, without_hemisphere
from bidsapp.stages.secondlevel.options import PERMUTATIONS, SecondLevelOptions
from bidsapp.stages.secondlevel.regions import analyse_regions
from bidsapp.stages.secondlevel.terms import BetweenDesign, between_design, formula_of, used_columns
from bidsapp.stages.secondlevel.unregistered import fit_unregistered
from bidsapp.stages.secondlevel.variances import VarianceModel
from bidsapp.stages.secondlevel.within import LevelComparison, MapFamily, map_families

ModelWriter = Callable[[SecondLevelAnalysis, SecondLevelOptions], Mapping[str, Any]]


def plan(
    study: Study, options: SecondLevelOptions, equivalent_model: ModelWriter | None = None
) -> list[Job]:
    """Make a job of each first-level contrast, or of each comparison of its `--within` levels.

    A contrast whose participants cannot support the design fails as a job, so that the others go
    on. `equivalent_model`, if any, gives the model file that is written beside each analysis.
    """
    if options.mixed_effects and options.within[:1] == ("contrast",):
        raise UsageError(
            "--mixed-effects cannot weight a difference of contrasts from the same runs, since "
            "their covariance is not stored. Make the difference with the glm stage's --contrast."
        )
    sets = inputs.find_maps(study, options.registered)
    twins = unregistered_twins(study, [each for one in sets for each in one.maps])
    formula = formula_of(options.formula, options.group.covariates)
    lookup = VariableLookup(study)
    families = map_families(sets, options.within)
    labels = file_labels(family.contrast for family in families)
    jobs = plan_benefit([each for one in sets for each in one.maps])
    planned = []
    for family in families:
        if len(family.participants) < 2 and any(len(other.participants) > 1 for other in families):
            warn(f"Only one participant has the contrast {family.contrast!r}, so it is not tested.")
            continue
        traits = _read_columns(lookup, formula, family, options)
        planner = _FlagPlanner(study, options, formula, traits, twins)
        try:
            analyses = list(planner.analyses(family, labels[family.contrast]))
        except DataError as error:
            named = _entities(family, labels[family.contrast], options.analysis_label)
            jobs.append(failed_job("secondlevel", named, error))
            continue
        may_vary = traits and any(each.may_vary for each in traits.variables.values())
        for analysis in analyses:
            # A model file would give each of a participant's maps its own value, not their mean.
            averaged = may_vary and analysis.combined_maps
            if equivalent_model and not options.within and not averaged:
                analysis = replace(analysis, equivalent=equivalent_model(analysis, options))
            planned.append(analysis)
    return [*jobs, *analysis_jobs("secondlevel", planned, study)]


def analysis_jobs(
    stage: str, analyses: Sequence[SecondLevelAnalysis], study: Study, *further_inputs: Path
) -> list[Job]:
    """Make a job of each analysis. A group's two hemispheres share one."""
    jobs = []
    for family in paired(analyses):
        first = family[0]
        meshes = meshes_of(study, first.maps[0].effect, first.entities)
        family = [replace(each, meshes=meshes) for each in family]
        entities = without_hemisphere(first.entities) if len(family) > 1 else first.entities
        paths = (*(path for each in family for path in each.inputs), *further_inputs)
        if template := find_anatomy(template_space(entities)):  # the report's maps lie on it
            paths += (template,)
        work, decisions = partial(run_analyses, family), tuple(each.decisions for each in family)
        adapts = not first.within_participant
        jobs.append(Job(stage, entities, work, paths, adapts=adapts, decisions=decisions))
    return jobs


def failed_job(stage: str, entities: Sequence[Mapping[str, str]], error: DataError) -> Job:
    """Make the one job that reports why the analyses with these entities could not be planned."""
    keys = [f"{stage}_{stem(x)}" for each in entities for x in (each, without_hemisphere(each))]
    return Job(stage, entities[0], partial(_fail, keys, error), ())


def _fail(keys: Sequence[str], error: DataError, context: Context) -> None:
    """Mark the group's earlier sections, which two hemispheres may have shared."""
    if not context.running.dry_run:
        for key in keys:
            mark_section(context.root, "group", key, outdated=True)
    raise error


def _checked(analysis: SecondLevelAnalysis) -> SecondLevelAnalysis:
    analysis.sample.warn_of_left_out()
    compute.check_design(analysis)
    inputs.check_maps(analysis)
    compute.warn_of_assumptions(analysis)
    return compute.with_participants_as_blocks(analysis)


def run_analyses(family: Sequence[SecondLevelAnalysis], context: Context) -> Section | None:
    """Do a job: check, read, fit, correct and write. Under `--dry-run`, show the design instead."""
    family = [_checked(analysis) for analysis in family]
    if context.running.dry_run:
        for analysis in family:
            _show_plan(analysis)
        return None
    if not family[0].within_participant:
        needs = (inputs.footprint(analysis, context.wants_report) for analysis in family)
        context = replace(context, threads=make_room(context, sum(needs, Footprint())).threads)
    data = [inputs.read_rows(analysis, context.map) for analysis in family]
    regions = analyse_regions(family, data, context)  # quick, so an atlas' faults show early
    results = compute.run_tests(family, data, context)
    outputs.write_results(results, regions, context.root, context.running.random_seed)
    if "hemi" in family[0].entities and not family[0].within_participant:
        # An earlier job of one hemisphere, or of both, has a section under another name.
        for entities in (without_hemisphere(family[0].entities), *(x.entities for x in family)):
            store_section(context.root, "group", f"secondlevel_{stem(entities)}", None)
    if not context.wants_report:
        return None
    from bidsapp.stages.secondlevel.report import family_section  # matplotlib is slow to import

    results = [replace(x, unregistered=fit_unregistered(x, context.threads)) for x in results]
    return family_section(results, regions)


def inference_for(options: SecondLevelOptions, entities: Mapping[str, str]) -> Inference:
    """Give the inference that the flags ask for, on maps with these entities, without blocks."""
    check_blocks(options.blocks, options.whole_blocks)
    if options.equal_variances and options.unequal_variances:
        raise UsageError("--equal-variances and --unequal-variances contradict. Choose one.")
    space = template_space(entities)
    permutations = options.group.permutations
    return Inference(
        PERMUTATIONS if permutations is None else permutations,
        tuple(dict.fromkeys(options.corrections)),
        options.cluster_p,
        options.connectivity,
        options.min_people,
        whole_blocks=options.whole_blocks,
        atlas=inputs.choose_atlas(options.cluster_atlas, space),
        mask=options.selection.mask,
        alternative="two-sided" if "sub" in entities else options.alternative,
        regions=inputs.choose_atlas(options.regions, space, fewest=1) if options.regions else None,
    )


def _read_columns(
    lookup: VariableLookup, formula: str, family: MapFamily, options: SecondLevelOptions
) -> Traits | None:
    """Read the formula's variables, and those that only name groups of rows."""
    used, categories, slopes = used_columns(formula)
    grouping = (options.unequal_variances, options.blocks)
    further = [name for name in grouping if name and name not in used]
    if not used and not further:
        return None
    scans = {x: scans_of(family.maps(x)) for x in family.participants if not family.lacks(x)}
    names, categories = [*used, *further], categories.union(further)
    return read_traits(lookup, names, scans, options.group, categories=categories, slopes=slopes)


def _entities(family: MapFamily, label: str, analysis_label: str | None) -> list[dict[str, str]]:
    """Name the analysis of each of a family's comparisons. `label` names the contrast."""
    model = {"model": analysis_label} if analysis_label else {}
    shared = {**family.entities, **model, "contrast": label}
    names = [comparison.name for comparison in family.comparisons()]
    terms = file_labels(filter(None, names))
    return [{**shared, "term": terms[name]} if name else shared for name in names]


def _repeated(labels: Sequence[str], repeats: int) -> tuple[str, ...]:
    """Give each of a participant's rows that participant's label."""
    return tuple(label for label in labels for _ in range(repeats))


def _tests(
    between: BetweenDesign,
    variances: VarianceModel,
    comparison: LevelComparison,
    contrast: str,
    mean_entities: Mapping[str, str],
) -> Iterator[PlannedTest]:
    """Cross each effect between participants with one comparison within them."""
    repeats = len(comparison.weights)
    labels = file_labels(effect.label for effect in between.effects if effect.label)
    for effect in between.effects:
        name, entities = effect.name, dict(mean_entities)
        if comparison.name:
            name = f"{comparison.name} by {name}" if effect.label else comparison.name
        if effect.label:
            label = labels[effect.label]
            if "term" in entities:  # an interaction, as in postMinusPreByAge
                label = f"{entities['term']}By{label[0].upper()}{label[1:]}"
            entities["term"] = label
        weights = effect.weights if repeats == 1 else np.kron(effect.weights, np.eye(repeats))
        groups = variances.groups(effect.weights)
        groups = replace(groups, labels=_repeated(groups.labels, repeats))
        yield PlannedTest(name, weights, entities, contrast, effect.per, groups)


@dataclass(frozen=True)
class _FlagPlanner:
    """What the analyses of one contrast share. `twins` is as in `unregistered_rows`."""

    study: Study
    options: SecondLevelOptions
    formula: str
    traits: Traits | None
    twins: Mapping[Path, EffectMap]

    def analyses(self, family: MapFamily, label: str) -> Iterator[SecondLevelAnalysis]:
        """Describe one analysis for each comparison of the levels. `label` names the contrast."""
        options, traits = self.options, self.traits
        sample = choose_sample(self.study, family.lacks, traits)
        sample.require(2, f"A group test of {family.contrast!r}")
        if traits:
            sample.check_groups(traits, used_columns(self.formula)[0])
        participants = sample.participants
        require_current(self.study, [each for who in participants for each in family.maps(who)])
        between = between_design(self.formula, options.group_contrast, traits, participants)
        inference = inference_for(options, family.entities)
        blocks = traits.labels(options.blocks, participants) if traits else ()
        column = options.unequal_variances
        declared = traits.labels(column, participants) if traits else ()
        variances = VarianceModel(
            between.factors, between.matrix, participants, options.equal_variances, column, declared
        )
        named = _entities(family, label, options.analysis_label)
        for comparison, entities in zip(family.comparisons(), named, strict=True):
            repeats = len(comparison.weights)
            if repeats > 1 and options.mixed_effects:
                warn(f"The F test of any difference by {family.factor} has no mixed-effects form.")
                continue
            rows = tuple(row for who in participants for row in family.rows(who, comparison))
            columns = between.columns
            if repeats > 1:
                columns = tuple(f"{name} {i + 1}" for name in columns for i in range(repeats))
            # Shuffles within blocks would separate a participant's several rows.
            row_blocks = _repeated(blocks, repeats) if repeats == 1 or options.whole_blocks else ()
            yield SecondLevelAnalysis(
                entities,
                rows,
                np.kron(between.matrix, np.eye(repeats)),
                columns,
                tuple(_tests(between, variances, comparison, family.contrast, entities)),
                estimator="mixed" if options.mixed_effects else "ols",
                inference=replace(inference, blocks=row_blocks),
                repeats=repeats,
                sample=sample,
                tables=traits.files if traits else {},
                unregistered=inputs.unregistered_rows(rows, self.twins),
                parameters=parameters(options.group, options),
            )


def _show_plan(analysis: SecondLevelAnalysis) -> None:
    print(
        f"secondlevel {stem(analysis.entities)}: {analysis.size} {analysis.unit_name}; "
        f"estimator: {analysis.estimator}; permutations: {analysis.inference.permutations}; "
        f"alternative: {analysis.inference.alternative}"
    )
    weights = [
        [test.name, "t" if test.weights.ndim == 1 else "F", *row]
        for test in analysis.tests
        for row in np.atleast_2d(test.shown_weights)
    ]
    print(as_text(Table("Design", ["Row", *analysis.columns], analysis.labelled_design)))
    print(as_text(Table("Tests", ["Name", "Kind", *analysis.columns], weights)))
    for test in analysis.tests:
        if groups := sorted(set(test.groups.labels)):
            print(f"{test.name} has a variance for each of: {listing(groups)}")
