"""The glm stage: each person's runs of a task, fitted together, to statistical maps."""

from functools import partial
from pathlib import Path

from bidsapp.dataset.layout import THIS_TOOL, name_entities
from bidsapp.dataset.lineage import bold_sources
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import Study
from bidsapp.dataset.text import read_json
from bidsapp.engine.jobs import Job
from bidsapp.errors import UsageError
from bidsapp.stages.common.conditions import read_conditions, term_names
from bidsapp.stages.common.scans import prepare_scans
from bidsapp.stages.common.series import run_inputs, series_bytes
from bidsapp.stages.common.vocabulary import find_task_runs
from bidsapp.stages.glm import reuse
from bidsapp.stages.glm.contrasts import plan_contrasts, resolve_contrasts
from bidsapp.stages.glm.description import EquivalentWriter, FirstLevel, Predictors
from bidsapp.stages.glm.inputs import work
from bidsapp.stages.glm.options import GlmOptions


def _predictors(run_set: RunSet, options: GlmOptions) -> Predictors:
    scans = prepare_scans(run_set, options.cleaning)
    return Predictors(scans, read_conditions(scans, options.regression))


def _protect_originals(run_set: RunSet, root: Path) -> None:
    """A fit of this app's own series is named like that of the runs behind them."""
    bold, entities = run_set.runs[0].bold, run_set.entities
    if bold.dataset.tool != THIS_TOOL or "desc" not in bold.entities:
        return
    mark = f"_desc-{bold.entities['desc']}_bold"
    for path in (root / f"sub-{entities['sub']}").rglob("*_design.json"):
        named, runs = name_entities(path.name), bold_sources(read_json(path))
        alike = all(named.get(key) == entities.get(key) for key in ("task", "space", "node"))
        if alike and not any(mark in uri for uri in runs):
            raise UsageError(
                f"A fit of {bold.path} would replace the maps of the runs that it came from. Give "
                "another OUTPUT_DIR, and this one among --derivatives."
            )


def glm_job(run_set: RunSet, level: FirstLevel) -> Job:
    options = level.options
    _protect_originals(run_set, options.selection.output_dir)
    memory = series_bytes(run_set, options.selection.mask) * (2.5 if options.single_trials else 1.5)
    inputs = (
        *run_inputs(run_set, options.selection.mask),
        *filter(None, [options.selection.model]),
    )
    return Job("glm", run_set.entities, partial(work, run_set, level), inputs, int(memory))


def plan(
    study: Study, options: GlmOptions, write_equivalent: EquivalentWriter | None = None
) -> list[Job]:
    if options.reuse_fit:
        return reuse.plan(study, options)
    run_sets, vocabulary = find_task_runs(study, options.regression)
    requests = plan_contrasts(options, vocabulary)
    if options.synthesize:  # a condition that only others have must not pass for a column
        vocabulary.widen()
    levels = {
        task: FirstLevel(
            options,
            _predictors,
            partial(resolve_contrasts, request),
            frozenset(term_names(vocabulary.names, options.regression)),
            filters=study.filters,
            write_equivalent=write_equivalent,
        )
        for task, request in requests.items()
    }
    return [glm_job(each, levels[each.entities["task"]]) for each in run_sets]
