"""Nodes that fit time series, as jobs of the glm stage."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial

from bidsapp.dataset.layout import ENTITY_ORDER, common_entities
from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import read_table
from bidsapp.engine.jobs import Job, fail
from bidsapp.errors import AppError, DataError, listing
from bidsapp.messages import silenced, warn
from bidsapp.model_files.contrasts import first_level_tests
from bidsapp.model_files.factor_levels import check_levels, with_references
from bidsapp.model_files.masks import with_mask
from bidsapp.model_files.run_design import node_predictors
from bidsapp.model_files.schema import INTERCEPT, Node, StatsModel
from bidsapp.model_files.variables import matches
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.stages.common.vocabulary import require_task_runs, without_rest
from bidsapp.stages.glm.description import FirstLevel
from bidsapp.stages.glm.jobs import glm_job
from bidsapp.stages.glm.options import GlmOptions


def _split_runs(run_set: RunSet, node: Node, label: str) -> list[RunSet]:
    """Split a participant's runs of a task by GroupBy. `label` is the node's in file names."""
    keys = list(node.group_by)
    if "run" in keys or node.level == "session":  # runs are numbered within a session
        keys.append("ses")
    groups = defaultdict(list)
    for run in run_set.runs:
        groups[tuple(run.bold.value(key) for key in keys)].append(run)
    dropped = ("desc",) if "run" in keys else ("desc", "run")
    parts = []
    for runs in groups.values():
        entities = common_entities((run.bold for run in runs), dropped)
        parts.append(RunSet({**entities, "node": label}, tuple(runs)))
    return parts


def _is_empty(run_set: RunSet, others: Sequence[RunSet]) -> bool:
    """Whether no run has any event. If so, warn that they are left out.

    A missing events file counts only if the participant's `others` show that the task has them.
    """
    files = [run.events.path for run in run_set.runs if run.events]
    if not files and not any(run.events for other in others for run in other.runs):
        return False
    try:
        with silenced():
            empty = not any(len(read_table(path)) for path in files)
    except AppError:  # a file's faults are its job's to report
        return False
    if empty:
        warn(
            f"{run_set.runs[0].bold.path.name} has no events to model, and is left out.",
            about=[run_set.entities["sub"]],
        )
    return empty


def _check_settings(node: Node, cleaning: CleaningOptions) -> None:
    if odd := [key for key in node.group_by if key not in ENTITY_ORDER]:
        node.refuse(f"time series cannot be grouped by {listing(odd)}. Use entities such as run")
    if INTERCEPT in node.x and cleaning.polort == -1:
        node.refuse("X has an intercept, which polort -1 leaves out. Drop one of the two")
    # Items of --censor that start with a digit count volumes or runs across all the runs.
    counted = [x for item in cleaning.censor for x in re.findall(r"(?:^|[ ,])\d\S*", item)]
    if counted and {"run", "ses"} & set(node.group_by):
        node.refuse(
            f"it fits runs apart, so --censor {counted[0].strip()} names none. Use a confound"
        )
    for key in ("highpassfiltercutoffhz", "lowpassfiltercutoffhz"):
        if type(node.options.get(key, 1)) not in (int, float):
            node.refuse(f"a filter's cutoff is {node.options[key]!r}. Write a number of Hz")


def _may_be_in_design(node: Node, name: str) -> bool:
    """Whether X or the Formula may give a name. X's face also gives face_derivative and face[1]."""
    stems = (name, name.rpartition("_")[0], name.rpartition("[")[0])
    known = any(x == stem or fnmatchcase(stem, x) for x in node.x for stem in stems)
    return bool(known or node.formula or "*" in name or "_poly" in name)


def _full_name(node: Node, name: str) -> str:
    """Let a contrast call trial_type.face just face. Refuse a name that X cannot give."""
    if _may_be_in_design(node, name):
        return name
    parts = (x.partition(".") for x in node.x)
    columns = {column for column, _, level in parts if level and matches(name, level)}
    if len(columns) != 1 or name == INTERCEPT:
        node.refuse(f"a contrast uses {name!r}, which is not in X. X has {listing(node.x)}")
    return f"{columns.pop()}.{name}"


def _with_full_names(node: Node) -> Node:
    full = partial(_full_name, node)
    contrasts = (replace(x, conditions=tuple(map(full, x.conditions))) for x in node.contrasts)
    dummies = node.dummies and tuple(map(full, node.dummies))
    return replace(node, contrasts=tuple(contrasts), dummies=dummies)


def _without_default_drift(node: Node, options: GlmOptions) -> GlmOptions:
    """A model file states its own drift terms, so polynomials come only from `--polort`."""
    if "polort" in options.given:
        return options
    has_cosines = any("osine" in name for name in node.x)  # fMRIPrep's cosine00, or Cosine00
    if "highpassfiltercutoffhz" not in node.options and not has_cosines:
        warn(f"{node.where} models no drift. Add HighPassFilterCutoffHz, or pass '--polort A'.")
    return replace(options, cleaning=replace(options.cleaning, polort=0))


def plan_first(
    model: StatsModel, node: Node, label: str, study: Study, options: GlmOptions
) -> list[Job]:
    """Give a job for each group of runs that the node fits. `label` is the node's in file names."""
    _check_settings(node, options.cleaning)
    node = _with_full_names(node)
    denoises = not node.contrasts and node.dummies is None
    siblings = []  # each part, with the participant's other parts of the same task
    for whole in without_rest(find_run_sets(study)):
        parts = _split_runs(whole, node, label)
        for part in parts:
            siblings.append((part, [x for x in parts if x.entities != part.entities]))
    # A node that only denoises may have no use for an events file.
    with_events = [(x, rest) for x, rest in siblings if not _is_empty(x, [] if denoises else rest)]
    siblings = with_events or siblings
    run_sets = [run_set for run_set, _ in siblings]
    require_task_runs(study, run_sets)
    check_levels(node, study, run_sets)

    options = _without_default_drift(node, options)
    if denoises:
        if node.hrf:
            warn(f"{node.where} has no contrasts, so it writes residuals only.")
        options = replace(options, save=(*options.save, "residuals"))
    about = {
        "StatsModel": model.path.as_uri(),
        "StatsModelSHA256": hashlib.sha256(model.path.read_bytes()).hexdigest(),
        "Node": node.name,
    }
    node_by_task = {}
    for task in dict.fromkeys(run_set.entities["task"] for run_set in run_sets):
        of_task = [run_set for run_set in run_sets if run_set.entities["task"] == task]
        node_by_task[task] = with_references(node, study, of_task)

    jobs = []
    for run_set, others in siblings:
        try:
            masked = with_mask(options, node, study, run_set.entities)
        except DataError as error:
            jobs.append(Job("glm", run_set.entities, partial(fail, error), ()))
            continue
        own = node_by_task[run_set.entities["task"]]
        predictors = partial(node_predictors, own, others=others)
        contrasts = partial(first_level_tests, own)
        # The digest holds the reference levels, so a group test notices fits that differ in them.
        described = {**about, "NodeID": own.digest}
        level = FirstLevel(masked, predictors, contrasts, frozenset(node.x), described, denoises)
        job = glm_job(run_set, replace(level, others=others), decisions=(own.digest,))
        # The events of the participant's other runs decide what a duration of 0 means in these.
        events = [run.events.path for other in others for run in other.runs if run.events]
        jobs.append(replace(job, inputs=tuple(dict.fromkeys([*job.inputs, *events]))))
    return jobs
