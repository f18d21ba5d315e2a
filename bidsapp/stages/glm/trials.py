"""Single-trial estimates: all trials in one model (im), or each in its own (lss)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.derivatives.names import file_labels, output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.engine.jobs import Context
from bidsapp.errors import UsageError, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.design import MAX_REGRESSORS, Design, make_term
from bidsapp.options.regression import RegressionOptions
from bidsapp.stages.common.conditions import Condition, condition_trials, join_design
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.series import Series
from bidsapp.stages.glm.compute import FittedModel

_HEADER = (
    "volume",
    "condition",
    "run",
    "source",
    "onset",
    "duration",
    "basis",
    "estimated",
    "seen",
)
# Below this share of a whole trial's signal, an estimate is over ten times as noisy.
_FAINT = 0.1
_CONCATENATED = "-concat"
_DESCRIPTIONS = {
    "lss": "Each trial was also estimated in a model of its own (Mumford et al. 2012), from its "
    "own run alone and with that run's own noise model.",
    "im": "Each run's trials were also estimated in one model of that run alone, with a regressor "
    "for each trial and that run's own noise model.",
    "lss-concat": "Each trial was also estimated in a model of its own (Mumford et al. 2012), "
    "whose other regressors and noise model spanned the runs.",
    "im-concat": "All trials were also estimated in one model of all runs, with a regressor for "
    "each trial and a shared noise model.",
}
_MUMFORD_2012 = (
    "Mumford JA, Turner BO, Ashby FG, Poldrack RA (2012). Deconvolving BOLD activation in "
    "event-related designs for multivoxel pattern classification analyses. NeuroImage 59:2636-2643."
)


@dataclass(frozen=True, eq=False)
class TrialModel:
    """`columns` has each condition's (time, trial and basis), and `rows` describes all of them.

    `seen` is how much of each the kept volumes show, as a share of the most that they show of a
    like one. `design` is the one model of `im`.
    """

    method: str
    columns: dict[str, Floats]
    rows: list[tuple[object, ...]]
    seen: Floats
    design: Design | None


def plan_trials(
    method: str,
    conditions: Sequence[Condition],
    scans: Sequence[Scan],
    design: Design,
    model: RegressionOptions,
) -> TrialModel:
    separate = method.removesuffix(_CONCATENATED) == "lss"
    if model.modulate or (separate and any(each.response.size > 1 for each in conditions)):
        raise UsageError(
            "--single-trials cannot go with --modulate, nor lss with a response of several basis "
            "functions. Run them apart."
        )
    count = sum(len(each.trials) * each.response.size for each in conditions)
    if count > MAX_REGRESSORS:
        raise UsageError(
            f"--single-trials would make {count} regressors; the limit is {MAX_REGRESSORS}."
        )
    if method.endswith(_CONCATENATED) and len(scans) > 1:
        warn(
            f"With {method}, each trial's estimate depends on the other runs. For decoding or "
            f"similarity across runs, use {method.removesuffix(_CONCATENATED)}."
        )
    columns = {x.name: condition_trials(x, scans).reshape(len(design.keep), -1) for x in conditions}
    rows: list[tuple[object, ...]] = [
        (each.name, run + 1, scans[run].name, round(onset - model.onset_shift, 9), duration, basis)
        for each in conditions
        for run, onset, duration in zip(
            each.trials.runs, each.trials.onsets, each.trials.durations, strict=True
        )
        for basis in range(each.response.size)
    ]
    norms = {name: np.linalg.norm(each[design.keep], axis=0) for name, each in columns.items()}
    whole = None
    if not separate:
        seen = {name: each > 0 for name, each in norms.items()}
        terms = [
            make_term(
                name,
                each[:, seen[name]],
                labels=[f"{name}[{i}]" for i in np.flatnonzero(seen[name])],
            )
            for name, each in columns.items()
        ]
        others = [term for term in design.terms if term.name not in columns]
        whole = join_design([*terms, *others], scans, model.goforit)
    sizes = (norms[x.name].reshape(-1, x.response.size) for x in conditions)
    shares = [(each / np.maximum(each.max(axis=0), 1e-300)).ravel() for each in sizes]
    return TrialModel(method, columns, rows, np.hstack(shares), whole)


def _estimate(
    trials: TrialModel, model: FittedModel, series: Series, context: Context
) -> dict[str, Floats]:
    from bidsapp.methods.trials import joint_trials, separate_trials  # numba is slow to load

    with progress(f"{trials.method} trials", len(series.locations), "voxels") as advance:
        settings: dict[str, Any] = {
            "concatenated": trials.method.endswith(_CONCATENATED),
            "noise": context.options.regression.noise,
            "threads": context.threads,
            "progress": advance,
        }
        if trials.design is None:
            return {"effect": separate_trials(series.matrix, model.fit, trials.columns, **settings)}
        found = joint_trials(series.matrix, trials.design, list(trials.columns), **settings)
    shape = len(trials.rows), len(series.locations)
    effect, variance = np.full((2, *shape), np.nan, dtype=np.float32)
    effect[trials.seen > 0], variance[trials.seen > 0] = found.effect, found.variance
    return {"effect": effect, "variance": variance}


def write_trials(
    writer: Writer,
    trials: TrialModel,
    model: FittedModel,
    series: Series,
    sidecar: Mapping[str, Any],
    context: Context,
) -> None:
    stacks = _estimate(trials, model, series, context)
    estimated = np.isfinite(stacks["effect"][:, 0])
    if not estimated.all():
        warn(f"{(~estimated).sum()} trial(s) cannot be estimated by {trials.method}, and are NaN.")
    if faint := np.flatnonzero(estimated & (trials.seen < _FAINT)).tolist():
        warn(
            f"The kept volumes barely show the {trials.method} trials {listing(faint)}, counted "
            "from 0, so their estimates are mostly noise. Leave them out by the column seen."
        )
    about = {key: value for key, value in sidecar.items() if key != "DegreesOfFreedom"}
    about["Description"] = _DESCRIPTIONS[trials.method].replace(" also ", " ")
    about["RunsEstimatedApart"] = not trials.method.endswith(_CONCATENATED)
    desc = file_labels([trials.method])[trials.method]
    for statistic, stack in stacks.items():
        units = model.units if statistic == "effect" else f"({model.units}) squared"
        path = output_path("betaseries", model.entities, stat=statistic, desc=desc)
        writer.volumes(path, model.locations, stack, len(stack), {**about, "Units": units})
    rows = ((i, *row, int(estimated[i]), trials.seen[i]) for i, row in enumerate(trials.rows))
    writer.table(output_path("trials", model.entities, desc=desc), _HEADER, rows, about)


def trial_sentences(methods: Sequence[str]) -> tuple[list[str], list[str]]:
    """Say how the trials were estimated, with the references."""
    sentences = [_DESCRIPTIONS[method] for method in dict.fromkeys(methods)]
    return sentences, [_MUMFORD_2012] if any("lss" in method for method in methods) else []
