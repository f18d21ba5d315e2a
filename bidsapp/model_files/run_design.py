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
from bidsapp.methods.arrays import Floats
from bidsapp.methods.cleaning import stopband_columns
from bidsapp.methods.design import Term, cosine_columns, make_term
from bidsapp.model_files.contrasts import DERIVATIVES
from bidsapp.model_files.run_variables import EVENTS, TimeSeries, Use
from bidsapp.model_files.schema import INTERCEPT, Node, fields_of
from bidsapp.stages.common.scans import Scan, open_scans, with_confounds
from bidsapp.stages.glm.description import Predictors
from bidsapp.stages.glm.options import GlmOptions

# What `_timed_in` has found in this process, so that a participant's jobs read each run once.
_TIMED: dict[tuple[object, ...], set[Use]] = {}


def _apply_hrf(node: Node, variables: TimeSeries) -> dict[str, list[str]]:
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


def _resolve(patterns: Sequence[str], variables: TimeSeries) -> tuple[list[str], list[list[str]]]:
    """Give the variables that X names, and each run's confounds that it names as they stand."""
    names: list[str] = []
    confounds: list[list[str]] = [[] for _ in variables.scans]
    for pattern in patterns:
        stem, _, ending = pattern.rpartition("_")
        if ending in DERIVATIVES and stem in variables.convolved:  # it comes with its stem
            if variables.convolved[stem].response.size <= DERIVATIVES[ending]:
                variables.fail(f"X has {pattern!r}, but {stem!r} is convolved without it")
            pattern = stem
        raw, found = variables.confounds_like(pattern), variables.find(pattern)
        if not found and not any(raw):
            variables.require(pattern)  # refuses a name, and warns of a glob
        if any(raw) and not all(raw) and not set(pattern) & set("*?["):
            warn(f"The confound {pattern} is not there for every run.")
        names += found
        for own, more in zip(confounds, raw, strict=True):
            own += more
    return list(dict.fromkeys(names)), confounds


def _filter_terms(node: Node, scans: Sequence[Scan]) -> Iterator[Term]:
    """Filters are regressors, so the degrees of freedom that they cost are counted."""
    for name, build in (
        ("highpass", cosine_columns),
        ("lowpass", lambda count, tr, cutoff: stopband_columns(count, tr, 0.0, cutoff)),
    ):
        if (cutoff := node.options.get(f"{name}filtercutoffhz")) is not None:
            blocks = [build(len(scan.keep), scan.timing.tr, cutoff) for scan in scans]
            labels = [
                f"run{i + 1}_{name}{k + 1}" for i, x in enumerate(blocks) for k in range(x.shape[1])
            ]
            yield make_term(name, block_diag(*blocks), "nuisance", labels)


def _warn_of_unconvolved(names: Sequence[str], variables: TimeSeries) -> None:
    sparse = (name for name in names if variables.is_sparse(name))
    if unconvolved := [name for name in sparse if np.nan_to_num(variables.numbers(name)).any()]:
        warn(f"These events enter the model with no response function: {listing(unconvolved)}.")


def _formula_terms(node: Node, variables: TimeSeries) -> list[Term]:
    assert node.formula
    names = variables.require(formula_columns(node.formula)[0])
    if several := [
        x for x in names if x in variables.convolved and variables.convolved[x].response.size > 1
    ]:
        variables.fail(f"a Formula cannot take the several basis functions of {listing(several)}")
    _warn_of_unconvolved(names, variables)
    design = formula_design(node.formula, pd.DataFrame({x: variables.column(x) for x in names}))
    events = [name for name in names if variables.all[name].source == EVENTS]
    return [
        make_term(name, column, "signal" if any(x in name for x in events) else "nuisance")
        for name, column in zip(design.columns, design.matrix.T, strict=True)
        if name != FORMULA_INTERCEPT
    ]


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
                scans = open_scans(run_set, options.cleaning)
                variables = TimeSeries(node.where, scans, options.regression)
                _predictors(node, variables, options)
                _TIMED[key] = variables.timed
            timed |= _TIMED[key]
    return timed


def node_predictors(
    node: Node, run_set: RunSet, options: GlmOptions, others: Sequence[RunSet] = ()
) -> Predictors:
    """`others` are the participant's runs of the task that the node fits apart from these.

    They are read only if a variable's durations are all 0 here, to tell impulses from misses.
    """
    scans = open_scans(run_set, options.cleaning)
    timed_elsewhere = cache(partial(_timed_in, node, others, options))
    where = f"{node.where}, on {scans[0].name}"
    return _predictors(node, TimeSeries(where, scans, options.regression, timed_elsewhere), options)


def _predictors(node: Node, variables: TimeSeries, options: GlmOptions) -> Predictors:
    scans = variables.scans
    variables.apply(node.instructions)
    replaced, filters = _apply_hrf(node, variables), list(_filter_terms(node, scans))
    if INTERCEPT not in node.x and options.cleaning.polort != -1:
        warn("X has no intercept, so one was added for each run. '--polort -1' leaves it out.")
    if node.formula:
        return Predictors(scans, [], [*_nonzero(_formula_terms(node, variables), scans), *filters])

    patterns = [x for name in node.x if name != INTERCEPT for x in replaced.get(name, [name])]
    names, raw = _resolve(patterns, variables)
    _warn_of_unconvolved(names, variables)
    conditions = [variables.convolved[name] for name in names if name in variables.convolved]
    columns = {name: variables.column(name) for name in names if name not in variables.convolved}
    signals = [make_term(x, columns[x]) for x in columns if variables.all[x].source == EVENTS]
    edges = np.cumsum([len(scan.keep) for scan in scans])[:-1]
    nuisance: dict[str, list[Floats]] = {
        name: np.split(values, edges)
        for name, values in columns.items()
        if variables.all[name].source != EVENTS
    }
    scans = [
        with_confounds(
            scan, {x: scan.confound(x) for x in raw[i]} | {x: v[i] for x, v in nuisance.items()}
        )
        for i, scan in enumerate(scans)
    ]
    return Predictors(scans, conditions, [*_nonzero(signals, scans), *filters])
