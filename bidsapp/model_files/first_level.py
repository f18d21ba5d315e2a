"""Nodes that fit time series, as the glm stage's description."""

import hashlib
import re
from collections import defaultdict
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial

from bidsapp.dataset.layout import ENTITY_ORDER, common_entities
from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import read_table
from bidsapp.dataset.text import listed
from bidsapp.engine.jobs import Job
from bidsapp.errors import AppError, listing
from bidsapp.messages import silenced, warn
from bidsapp.model_files.contrasts import first_level_tests
from bidsapp.model_files.factor_levels import check_levels, with_references
from bidsapp.model_files.run_design import node_predictors
from bidsapp.model_files.schema import INTERCEPT, Node, StatsModel, refuse
from bidsapp.stages.common.vocabulary import require_task_runs, tasks_with_events
from bidsapp.stages.glm.description import FirstLevel
from bidsapp.stages.glm.jobs import glm_job
from bidsapp.stages.glm.options import GlmOptions


def _parts(run_set: RunSet, node: Node, label: str) -> list[RunSet]:
    """Split a person's runs of a task by GroupBy."""
    within_session = "run" in node.group_by or node.level == "session"  # runs count in sessions
    keys, groups = (*node.group_by, *["ses"] * within_session), defaultdict(list)
    for run in run_set.runs:
        groups[tuple(run.bold.value(key) for key in keys)].append(run)
    dropped = ("desc",) if "run" in node.group_by else ("desc", "run")
    return [
        RunSet({**common_entities((run.bold for run in runs), dropped), "node": label}, tuple(runs))
        for runs in groups.values()
    ]


def _with_events(run_sets: list[RunSet]) -> list[RunSet]:
    """Leave out tasks with no events, unless all are such: that model is one of confounds."""
    tasks = tasks_with_events(run_sets)
    if tasks and (restful := sorted({each.entities["task"] for each in run_sets} - tasks)):
        warn(f"These tasks have no events, and are left out: {listing(restful)}.")
    return [each for each in run_sets if each.entities["task"] in tasks or not tasks]


def _is_empty(run_set: RunSet) -> bool:
    try:
        with silenced():
            empty = all(run.events and not len(read_table(run.events.path)) for run in run_set.runs)
    except AppError:  # a file's faults are its job's to report
        return False
    if empty:
        warn(
            f"{run_set.runs[0].bold.path.name} has no events to model, and is left out.",
            about=[run_set.entities["sub"]],
        )
    return empty


def _check(node: Node, options: GlmOptions) -> None:
    if odd := [key for key in node.group_by if key not in ENTITY_ORDER]:
        refuse(
            node.where, f"time series cannot be grouped by {listing(odd)}. Use entities such as run"
        )
    mask = node.options.get("mask", {})
    brain = {"desc": "brain", "suffix": "mask"}
    own = ("space", "res", "datatype", "extension")  # the run's own mask has the run's
    if not isinstance(mask, dict) or any(
        x not in own and listed(mask[x]) != [brain.get(x)] for x in mask
    ):
        refuse(node.where, f"the Mask {mask} is not supported. Give the file with --mask")
    if INTERCEPT in node.x and options.cleaning.polort == -1:
        refuse(node.where, "X has an intercept, which polort -1 leaves out. Drop one of the two")
    counted = [x for item in options.cleaning.censor for x in re.findall(r"(?:^|[ ,])\d\S*", item)]
    if counted and {"run", "ses"} & set(node.group_by):
        refuse(
            node.where,
            f"it fits runs apart, so --censor {counted[0].strip()} names none. Use a confound",
        )
    for key in ("highpassfiltercutoffhz", "lowpassfiltercutoffhz"):
        if type(node.options.get(key, 1)) not in (int, float):
            refuse(node.where, f"a filter's cutoff is {node.options[key]!r}. Write a number of Hz")
    for name in [*(node.dummies or ()), *(x for each in node.contrasts for x in each.conditions)]:
        stems = (name, name.rpartition("_")[0], name.rpartition("[")[0])
        known = any(x == stem or fnmatchcase(stem, x) for x in node.x for stem in stems)
        if not (known or node.formula or "*" in name or "_poly" in name):
            refuse(
                node.where, f"a contrast uses {name!r}, which is not in X. X has {listing(node.x)}"
            )


def _reading_events_of(others: list[RunSet], job: Job) -> Job:
    """The events of a participant's other runs decide what a duration of 0 means in this job's."""
    events = [run.events.path for each in others for run in each.runs if run.events]
    return replace(job, inputs=tuple(dict.fromkeys([*job.inputs, *events])))


def plan_first(
    model: StatsModel, node: Node, label: str, study: Study, options: GlmOptions
) -> list[Job]:
    _check(node, options)
    found = _with_events(find_run_sets(study))
    run_sets = [part for each in found for part in _parts(each, node, label)]
    run_sets = [each for each in run_sets if not _is_empty(each)] or run_sets
    require_task_runs(study, run_sets)
    check_levels(node, study, run_sets)
    if "polort" not in options.given:
        options = replace(options, cleaning=replace(options.cleaning, polort=0))
        filtered = "highpassfiltercutoffhz" in node.options or any("osine" in x for x in node.x)
        if not filtered:
            warn(f"{node.where} models no drift. Add HighPassFilterCutoffHz, or pass '--polort A'.")
    denoises = not node.contrasts and node.dummies is None
    if denoises:
        if node.hrf:
            warn(f"{node.where} has no contrasts, so it writes residuals only.")
        saved = (*options.save, "residuals")
        options = replace(options, save=saved)
    about = {
        "StatsModel": model.path.as_uri(),
        "StatsModelSHA256": hashlib.sha256(model.path.read_bytes()).hexdigest(),
        "Node": node.name,
        "NodeID": node.digest,
    }
    nodes = {}
    for task in dict.fromkeys(each.entities["task"] for each in run_sets):
        of_task = [x for x in run_sets if x.entities["task"] == task]
        nodes[task] = with_references(node, study, of_task)
    wholes = {run.bold.path: each for each in found for run in each.runs}
    jobs = []
    for each in run_sets:
        parts = _parts(wholes[each.runs[0].bold.path], node, label)
        others = [part for part in parts if part.entities != each.entities]
        own = nodes[each.entities["task"]]
        builders = partial(node_predictors, own, others=others), partial(first_level_tests, own)
        level = FirstLevel(options, *builders, frozenset(node.x), about, denoises)
        jobs.append(_reading_events_of(others, glm_job(each, level)))
    return jobs
