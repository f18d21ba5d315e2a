"""The sync stage: everyone's time brought to one reference, and tests of how far they stay."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from bidsapp.dataset.job_records import PRIVATE
from bidsapp.dataset.layout import common_entities
from bidsapp.dataset.participants import Traits, read_traits
from bidsapp.dataset.runs import VARIANTS, RunSet, find_run_sets, require_one_variant
from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import stem
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import DataError, MissingInputError, UsageError, listing, suggestion
from bidsapp.messages import warn
from bidsapp.methods._procrustes import precision
from bidsapp.report.blocks import Section, as_text
from bidsapp.stages.common.series import run_inputs
from bidsapp.stages.common.wording import runs_table
from bidsapp.stages.sync.compute import REPRESENTATIVE, TEMPLATE, fit_cohort, named_reference
from bidsapp.stages.sync.inference import Question, answer, pose_questions
from bidsapp.stages.sync.inputs import Person, Region, find_region, gather, load_cohort
from bidsapp.stages.sync.memory import planned_bytes, within_memory
from bidsapp.stages.sync.options import SyncOptions
from bidsapp.stages.sync.outputs import summarise, write_results
from bidsapp.stages.sync.scratch import scratch_folder

_NATIVE = ("T1w", "T2w", "anat", "func", "boldref", "fsnative")


def _find(study: Study, wanted: str) -> list[RunSet]:
    try:
        return find_run_sets(study, parcels=wanted == "parcels", for_group=True)
    except MissingInputError:
        if wanted == "auto":
            with suppress(MissingInputError):
                return find_run_sets(study, parcels=True, for_group=True)
        raise


def _groups(study: Study, options: SyncOptions) -> list[list[RunSet]]:
    """The people of each task and hemisphere, in an order that the command line cannot change."""
    groups = defaultdict(list)
    for each in sorted(_find(study, options.sync_input), key=lambda x: x.entities["sub"]):
        groups[each.entities["task"], each.entities.get("hemi", "")].append(each)
    if lone := sorted({task for (task, _), sets in groups.items() if len(sets) < 2}):
        if all(len(sets) < 2 for sets in groups.values()):
            raise DataError(
                f"sync needs two people, and task {listing(lone)} has one. Select more."
            )
        warn(f"Only one person has task {listing(lone)}, so it is not synchronised.")
    having = {each.entities["sub"] for sets in groups.values() if len(sets) > 1 for each in sets}
    study.require_named(having, "run of a task that others have too", "select more participants.")
    if any(hemisphere for _, hemisphere in groups):
        warn("Each hemisphere gets its own transform, so their synchronised times differ.")
    return [groups[key] for key in sorted(groups) if len(groups[key]) > 1]


def _check_reference(reference: str, run_sets: Sequence[RunSet]) -> None:
    choices = [TEMPLATE, REPRESENTATIVE, *(each.entities["sub"] for each in run_sets)]
    if reference not in choices[:2] and reference.removeprefix("sub-") not in choices[2:]:
        raise UsageError(
            f"--reference {reference!r}{suggestion(reference, choices[:2])} is none of the "
            f"selected people with task {run_sets[0].entities['task']}. Use {listing(choices)}."
        )


def plan(study: Study, options: SyncOptions) -> list[Job]:
    names, traits = [*options.sync_variable, *options.group.covariates], None
    if names:
        traits = read_traits(study, names, options.group.categorical, study.participants)
    elif options.group.permutations or "sync_tests" in options.given:
        warn("sync has nothing to test. Name a column of participants.tsv with --sync-variable.")
    jobs = []
    for run_sets in _groups(study, options):
        _check_reference(options.reference or TEMPLATE, run_sets)
        files = [run.bold for each in run_sets for run in each.runs]
        require_one_variant(files, VARIANTS)
        entities = common_entities(files, without=("run", "desc"))
        if entities.get("space", "T1w") in _NATIVE and files[0].extension != ".tsv":
            warn("The images are not named as being in a template space. Check their alignment.")
        inputs = [path for each in run_sets for path in run_inputs(each, options.selection.mask)]
        inputs += [traits.table.path] if traits else []
        memory = planned_bytes(run_sets, options)
        work = partial(_work, run_sets, entities, traits)
        jobs.append(Job("sync", entities, work, tuple(dict.fromkeys(inputs)), memory))
    return jobs


def _scratch_bytes(people: Sequence[Person], region: Region, questions: Sequence[Question]) -> int:
    times = len(people[0].volumes)
    pairs = sum(len(each.pairs) for each in questions if each.pairs is not None)
    rows, width = (len(people) + 2) * (times + 5) + pairs, len(region.folds)
    return precision(times * width).itemsize * rows * width + 24 * len(people) * times**2


def _warn_of_others(root: Path, entities: Mapping[str, str], people: Sequence[Person]) -> None:
    tags, ending = set(stem(entities).split("_")), "func/*_desc-sync_rotation.tsv"
    paths = [*root.glob(f"sub-*/{ending}"), *root.glob(f"sub-*/ses-*/{ending}")]
    earlier = {parts[0] for path in paths if tags <= set(parts := path.name.split("_"))}
    if others := sorted(earlier - {each.name for each in people}):
        warn(
            f"{root} keeps earlier results of {listing(others)}, which may follow another "
            "reference. Do not mix them with these."
        )


def _work(
    run_sets: Sequence[RunSet], entities: Mapping[str, str], traits: Traits | None, context: Context
) -> Section | None:
    options = context.options
    reference = options.reference or TEMPLATE
    people = gather(run_sets, options.cleaning, reference)
    region = find_region(people, options.selection.mask)
    questions = pose_questions(people, named_reference(people, reference), traits, options)
    need = _scratch_bytes(people, region, questions)
    if options.running.dry_run:
        tests = listing(f"{each.kind} ({', '.join(each.terms)})" for each in questions)
        print(
            f"sync {stem(entities)}: {len(people)} people, {len(people[0].volumes)} volumes, "
            f"{(region.folds >= 0).sum()} locations to fit; reference: {reference}; "
            f"tests: {tests}; scratch files: {need / 1e6:.0f} MB",
            as_text(runs_table([scan for each in people for scan in each.scans])),
            sep="\n",
        )
        return None
    _warn_of_others(context.root, entities, people)
    context = within_memory(context, people, region)
    shared = context.root / PRIVATE if context.cluster else None  # which every worker can reach
    with scratch_folder(options.running.work_dir or shared, need) as folder:
        cohort = load_cohort(people, region, folder, context)
        fit = fit_cohort(cohort, reference, context)
        summary = summarise(cohort, fit)
        if reference == REPRESENTATIVE:
            questions = pose_questions(people, fit.reference, traits, options)
        answers = answer(questions, cohort, fit, summary.people[:, 2], context)
        with writing(context.root) as writer:
            uri = traits.uri if traits else None
            write_results(writer, entities, cohort, fit, summary, answers, uri, context)
        if not context.wants_report:
            return None
        from bidsapp.stages.sync.report import section

        return section(entities, cohort, fit, summary, answers, options)
