"""A first-level node's X, as conditions, confounds and other columns."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bidsapp.dataset.formulas import INTERCEPT as FORMULA_INTERCEPT
from bidsapp.dataset.formulas import formula_columns, formula_design
from bidsapp.dataset.lineage import content_mark
from bidsapp.dataset.runs import RunSet
from bidsapp.errors import AppError, listing
from bidsapp.messages import silenced, warn
from bidsapp.methods.cleaning import stopband_columns
from bidsapp.methods.design import Term, cosine_columns, make_term
from bidsapp.model_files.contrasts import DERIVATIVES
from bidsapp.model_files.run_variables import EVENTS, RunVariables, Use
from bidsapp.model_files.schema import INTERCEPT, Node, fields_of
from bidsapp.stages.common.scans import Scan, open_scans, usable_scans, with_confounds, with_events
from bidsapp.stages.glm.description import Predictors
from bidsapp.stages.glm.options import GlmOptions

# What `_timed_in` has found in this process, so that a participant's jobs read each run once.
_TIMED: dict[tuple[object, ...], set[Use]] = {}


def _apply_hrf(node: Node, variables: RunVariables) -> dict[str, list[str]]:
    """Convolve Model.HRF's variables. Give the names that replace one under the fir model."""
    parameters = fields_of(node.where, node.hrf.get("parameters", {}), ["FirDelays"])
    arguments = {"model": node.hrf.get("model", "spm"), "fir_delays": parameters.get("firdelays")}
    replaced = {}
    for name in variables.require(node.hrf.get("variables")):
        if name not in variables.responses:
            variables.convolve(name, name, arguments)
            if name not in variables.all:
                replaced[name] = [f"{name}_{delay}" for delay in parameters["firdelays"]]
    return replaced


def _resolve(patterns: Sequence[str], variables: RunVariables) -> tuple[list[str], list[list[str]]]:
    """Give the variables that X names, and each run's untransformed confounds that it names."""
    names: list[str] = []
    confounds: list[list[str]] = [[] for _ in variables.scans]
    for pattern in patterns:
        stem, _, ending = pattern.rpartition("_")
        if ending in DERIVATIVES and stem in variables.convolved:  # it comes with its stem
            if variables.convolved[stem].response.size <= DERIVATIVES[ending]:
                variables.fail(f"X has {pattern!r}, but {stem!r} is convolved without it")
            pattern = stem
        by_run = variables.confounds_like(pattern)
        matching = variables.find(pattern)
        if not matching and not any(by_run):
            variables.require(pattern)  # refuses a name, and warns of a glob
        names += matching
        for own, more in zip(confounds, by_run, strict=True):
            own += more
    return list(dict.fromkeys(names)), confounds


def _filter_terms(node: Node, scans: Sequence[Scan]) -> Iterator[Term]:
    """Filters are regressors, so the degrees of freedom that they cost are counted."""
    for name in ("highpass", "lowpass"):
        cutoff = node.options.get(f"{name}filtercutoffhz")
        if cutoff is None:
            continue
        blocks, labels = [], []
        for run, scan in enumerate(scans, 1):
            if name == "highpass":
                block = cosine_columns(len(scan.keep), scan.timing.tr, cutoff)
            else:
                block = stopband_columns(len(scan.keep), scan.timing.tr, 0.0, cutoff)
            blocks.append(block)
            labels += [f"run{run}_{name}{k + 1}" for k in range(block.shape[1])]
        yield make_term(name, block_diag(*blocks), "nuisance", labels)


def _warn_of_unconvolved(names: Sequence[str], variables: RunVariables) -> None:
    sparse = (name for name in names if variables.is_sparse(name))
    if unconvolved := [name for name in sparse if np.nan_to_num(variables.numbers(name)).any()]:
        warn(f"These events enter the model with no HRF: {listing(unconvolved)}.")


def _formula_terms(node: Node, variables: RunVariables) -> list[Term]:
    """Make a term of each column of the Formula. One that any events enter is signal."""
    assert node.formula
    names = variables.require(formula_columns(node.formula)[0])
    if several := list(filter(variables.has_several_bases, names)):
        variables.fail(f"a Formula cannot take the several basis functions of {listing(several)}")
    _warn_of_unconvolved(names, variables)
    design = formula_design(node.formula, pd.DataFrame({x: variables.column(x) for x in names}))
    from_events = np.zeros(len(design.columns), dtype=bool)
    for factor, sources in design.sources.items():
        if any(variables.all[name].source == EVENTS for name in sources):
            from_events |= design.columns_of(factor)
    terms = []
    for label, column, is_signal in zip(design.columns, design.matrix.T, from_events, strict=True):
        if label != FORMULA_INTERCEPT:
            terms.append(make_term(label, column, "signal" if is_signal else "nuisance"))
    return terms


def _nonzero(terms: Sequence[Term], scans: Sequence[Scan]) -> list[Term]:
    keep = np.hstack([scan.keep for scan in scans])
    if empty := [term.name for term in terms if not term.columns[keep].any()]:
        warn(f"These are zero at every volume, and are left out of the model: {listing(empty)}.")
    return [term for term in terms if term.name not in empty]


def _timed_in(node: Node, others: Sequence[RunSet], options: GlmOptions) -> set[Use]:
    """The variables that have real durations in these runs, once the node has transformed them."""
    timed: set[Use] = set()
    for run_set in others:
        with silenced(), suppress(AppError, OSError):  # their own jobs report their faults
            events = [content_mark(run.events.path) for run in run_set.runs if run.events]
            key = (repr(node), repr(options.cleaning), *run_set.paths, *events)
            if key not in _TIMED:
                scans = with_events(open_scans(run_set, options.cleaning))
                variables = RunVariables(node.where, scans, options.regression)
                _predictors(node, variables, options)
                _TIMED[key] = variables.timed
            timed |= _TIMED[key]
    return timed


def node_predictors(
    node: Node, run_set: RunSet, options: GlmOptions, others: Sequence[RunSet] = ()
) -> Predictors:
    """Read the runs' events and confounds, and make of them what the node's X names.

    `others` are the participant's runs of the task that the node fits apart from these. They are
    read only if a variable's durations are all 0 here, to tell impulses from missed responses.
    """
    scans = with_events(open_scans(run_set, options.cleaning))
    timed_elsewhere = cache(partial(_timed_in, node, others, options))
    where = f"{node.where}, on {scans[0].name}"
    while True:  # which confounds a run has is known only once the variables are made
        variables = RunVariables(where, scans, options.regression, timed_elsewhere)
        predictors = _predictors(node, variables, options)
        filters = [sum(len(x.labels) for x in _filter_terms(node, [scan])) for scan in scans]
        usable = [x.run for x in usable_scans(predictors.scans, options.cleaning, filters)]
        if len(usable) == len(scans):
            return predictors
        scans = [scan for scan in scans if scan.run in usable]


def _predictors(node: Node, variables: RunVariables, options: GlmOptions) -> Predictors:
    scans = variables.scans
    variables.apply(node.instructions)
    replaced = _apply_hrf(node, variables)
    filters = list(_filter_terms(node, scans))
    if INTERCEPT not in node.x and options.cleaning.polort != -1:
        warn("X has no intercept, so one was added for each run. '--polort -1' leaves it out.")
    if node.formula:
        return Predictors(scans, [], [*_nonzero(_formula_terms(node, variables), scans), *filters])

    patterns = [x for name in node.x if name != INTERCEPT for x in replaced.get(name, [name])]
    names, untransformed = _resolve(patterns, variables)
    _warn_of_unconvolved(names, variables)
    run_starts = np.cumsum([len(scan.keep) for scan in scans])[:-1]
    conditions, signals, transformed = [], [], {}
    for name in names:
        if name in variables.convolved:
            conditions.append(variables.convolved[name])
        elif variables.all[name].source == EVENTS:
            signals.append(make_term(name, variables.column(name)))
        else:  # a confound gets a column in each run
            transformed[name] = np.split(variables.column(name), run_starts)
    prepared = []
    for i, scan in enumerate(scans):
        confounds = {name: scan.confound(name) for name in untransformed[i]}
        confounds |= {name: by_run[i] for name, by_run in transformed.items()}
        prepared.append(with_confounds(scan, confounds))
    scans = prepared
    return Predictors(scans, conditions, [*_nonzero(signals, scans), *filters])
