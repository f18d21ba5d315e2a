"""A participant's design, contrasts and sub-models, all checked before any voxel is read."""

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import REGISTERED
from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.layout import THIS_TOOL
from bidsapp.dataset.lineage import bold_sources, from_registered_runs
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.names import file_labels
from bidsapp.errors import AppError, UsageError, listing
from bidsapp.messages import silenced, warn
from bidsapp.methods.arrays import Bools
from bidsapp.methods.design import Design
from bidsapp.methods.synthesis import select_columns
from bidsapp.options.values import named_items
from bidsapp.stages.common.conditions import (
    Condition,
    condition_terms,
    join_design,
    read_conditions,
)
from bidsapp.stages.common.faults import explained
from bidsapp.stages.common.scans import Scan, TooFewVolumesError, baseline_terms, prepare_scans
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.description import FirstLevel, Predictors
from bidsapp.stages.glm.options import GlmOptions
from bidsapp.stages.glm.trials import TrialModel, plan_trials

# Other series have these as their desc, so no sub-model may.
_RESERVED = ("fitted", "residuals", "preproc", "sync", REGISTERED)


@dataclass(frozen=True, eq=False)
class GlmInputs:
    """A first-level model, laid out on one participant's runs.

    Attributes
    ----------
    scans : sequence of Scan
        The runs, in the order of the design's rows.
    conditions : sequence of Condition
        The conditions that have columns in the design.
    design : Design
        The design matrix.
    contrasts : sequence of DesignContrast
        What to test, with the contrasts that cannot be estimated.
    sub_models : dict of str to array of bool (regressor,)
        The columns of each series to synthesise, by the desc of its file.
    trial_models : sequence of TrialModel
        One for each method of `--single-trials`.
    """

    scans: Sequence[Scan]
    conditions: Sequence[Condition]
    design: Design
    contrasts: Sequence[DesignContrast]
    sub_models: dict[str, Bools]
    trial_models: Sequence[TrialModel]


def _protect_resampled(entities: Mapping[str, str], root: Path) -> None:
    """A fit of registered runs names its maps as the register stage names those it resamples."""
    pattern = f"*_stat-effect_desc-{REGISTERED}_statmap.json"
    for path in (root / f"sub-{entities['sub']}").rglob(pattern):
        named = name_entities(path.name)
        alike = all(named.get(key) == entities.get(key) for key in ("task", "space", "node"))
        if alike and not from_registered_runs(read_json(path)):
            raise UsageError(
                "A fit of the registered runs would replace the maps that register resampled, "
                f"such as {path.stem}. Leave that task out with --task, or give another "
                "OUTPUT_DIR, and this one among --derivatives."
            )


def protect_originals(run_set: RunSet, root: Path) -> None:
    """Refuse to fit this app's own series where their maps would replace the original runs'."""
    bold, entities = run_set.runs[0].bold, run_set.entities
    if entities.get("desc") == REGISTERED:
        _protect_resampled(entities, root)
        return
    if bold.dataset.tool != THIS_TOOL or "desc" not in bold.entities:
        return
    mark = f"_desc-{bold.entities['desc']}_bold"
    for path in (root / f"sub-{entities['sub']}").rglob("*_design.json"):
        named = name_entities(path.name)
        fitted_runs = bold_sources(read_json(path))
        alike = all(named.get(key) == entities.get(key) for key in ("task", "space", "node"))
        if alike and not any(mark in uri for uri in fitted_runs):
            raise UsageError(
                f"A fit of {bold.path} would replace the maps of the runs that it came from. Give "
                "another OUTPUT_DIR, and this one among --derivatives."
            )


def read_predictors(run_set: RunSet, options: GlmOptions) -> Predictors:
    """Read the runs' confounds and events, as the flags describe them."""
    scans = prepare_scans(run_set, options.cleaning, for_events=True)
    return Predictors(scans, read_conditions(scans, options.regression))


def sub_model_parts(items: Sequence[str]) -> dict[str, list[str]]:
    """Split each item of `--synthesize` into its name and its words."""
    parts = {}
    for name, text in named_items(items, "--synthesize").items():
        try:
            parts[name] = shlex.split(text) if re.search("[\"']", text) else text.split()
        except ValueError as error:
            raise UsageError(f"--synthesize {name}: {error}") from None
    return parts


def _sub_models(items: Sequence[str], terms: Collection[str], design: Design) -> dict[str, Bools]:
    """Mark the columns of each item of `--synthesize`. `terms` are those that anyone has."""
    parts = sub_model_parts(items)
    sub_models = {}
    for name, label in file_labels(parts).items():
        words = parts[name]
        if label.lower() in _RESERVED or not words:
            raise UsageError(
                f"--synthesize {name}: Give it another name, and list its parts, as in "
                "'NAME=baseline face'."
            )
        if lacking := [word for word in words if word in terms and word not in design.slices]:
            warn(f"The sub-model {name!r} is left out: these runs have no {lacking[0]}.")
            continue
        with explained(f"--synthesize {name}:", UsageError):
            sub_models[label] = select_columns(design, words)
        for word in {"all", "baseline", "polort"} & set(words) & set(design.slices):
            warn(
                f"In the sub-model {name!r}, {word} is the condition of that name. Write "
                f"{word.upper()} for the group of columns."
            )
    return sub_models


def _warn_of_idle_flags(options: GlmOptions) -> None:
    saves_series = options.synthesize or {"fitted", "residuals"} & set(options.save)
    for flag, used in (("cenfill", saves_series), ("curve_step", "curves" in options.save)):
        if flag in options.given and not used:
            warn(f"--{flag.replace('_', '-')} has no effect without the --save that it is for.")


def read_inputs(run_set: RunSet, level: FirstLevel) -> GlmInputs | None:
    """Build the design of these runs, and check against it all that is to be made from the fit.

    Runs with too few volumes give None, if the model fits other runs of theirs apart.
    """
    try:
        return _read_inputs(run_set, level)
    except TooFewVolumesError as error:
        for other in level.others:
            with suppress(AppError):  # its own job reports on it
                with silenced():
                    _read_inputs(other, level)
                names = listing(run.bold.path.name for run in run_set.runs)
                warn(f"{names} is left out, and the participant's other runs are used. {error}")
                return None
        raise


def _read_inputs(run_set: RunSet, level: FirstLevel) -> GlmInputs:
    options = level.options
    predictors = level.predictors(run_set, options)
    scans = predictors.scans
    signals = condition_terms(predictors.conditions, scans)
    terms = [*signals, *predictors.terms, *baseline_terms(scans, options.cleaning)]
    design = join_design(terms, scans, options.regression.goforit, of_events=not level.denoises)
    conditions = [
        condition for condition in predictors.conditions if condition.name in design.slices
    ]
    contrasts = level.contrasts(design)

    _warn_of_idle_flags(options)
    trial_models = [
        plan_trials(method, conditions, scans, design, options.regression)
        for method in dict.fromkeys(options.single_trials)
    ]
    sub_models = {}
    if "fitted" in options.save:
        sub_models["fitted"] = np.ones(len(design.labels), dtype=bool)
    sub_models |= _sub_models(options.synthesize, level.names, design)
    return GlmInputs(scans, conditions, design, contrasts, sub_models, trial_models)
