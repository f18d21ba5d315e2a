"""What `--save`, `--synthesize` and `--single-trials` add to a fit's maps."""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidsapp.derivatives.names import file_labels, output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.engine.jobs import Context
from bidsapp.errors import UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.design import Design
from bidsapp.methods.diagnostics import is_estimable
from bidsapp.methods.errors import MethodError
from bidsapp.methods.events import curve_weights
from bidsapp.methods.inference import TTest, t_test
from bidsapp.methods.regression import Fit
from bidsapp.methods.synthesis import select_columns, synthesize
from bidsapp.options.values import named_items
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.series import Series, series_metadata
from bidsapp.stages.glm import saved_fit, trials
from bidsapp.stages.glm.compute import FittedModel
from bidsapp.stages.glm.noise import about_dof
from bidsapp.stages.glm.options import GlmOptions

_ROWS_AT_ONCE = 32
_RESERVED = ("fitted", "residuals", "preproc", "sync", "registered")


@dataclass(frozen=True, eq=False)
class Wanted:
    """The extras, checked before any data are read. `parts` marks each series' columns by desc."""

    conditions: Sequence[Condition]
    scans: Sequence[Scan]
    parts: dict[str, Bools]
    trial_models: Sequence[trials.TrialModel]


def _parts(extras: GlmOptions, names: Collection[str], design: Design) -> dict[str, Bools]:
    texts = named_items(extras.synthesize, "--synthesize")
    parts = {"fitted": np.ones(len(design.labels), dtype=bool)} if "fitted" in extras.save else {}
    for name, label in file_labels(texts).items():
        try:
            words = (
                shlex.split(texts[name]) if re.search("[\"']", texts[name]) else texts[name].split()
            )
            lacking = [x for x in words if x in names and x not in design.slices]
            if label.lower() in _RESERVED or not words:
                raise ValueError(
                    "Give it another name, and list its parts, as in 'NAME=baseline face'."
                )
            if lacking:
                warn(f"The sub-model {name!r} is left out: these runs have no {lacking[0]}.")
            else:
                parts[label] = select_columns(design, words)
                for word in {"all", "baseline", "polort"} & set(words) & set(design.slices):
                    warn(
                        f"In the sub-model {name!r}, {word} is the condition of that name. Write "
                        f"{word.upper()} for the group of columns."
                    )
        except (MethodError, ValueError) as error:
            raise UsageError(f"--synthesize {name}: {error}") from None
    return parts


def plan_extras(
    options: GlmOptions,
    names: Collection[str],
    conditions: Sequence[Condition],
    scans: Sequence[Scan],
    design: Design,
) -> Wanted:
    extras = options
    series = extras.synthesize or {"fitted", "residuals"} & set(extras.save)
    for flag, used in (("cenfill", series), ("curve_step", "curves" in extras.save)):
        if flag in options.given and not used:
            warn(f"--{flag.replace('_', '-')} has no effect without the --save that it is for.")
    models = [
        trials.plan_trials(method, conditions, scans, design, options.regression)
        for method in dict.fromkeys(options.single_trials)
    ]
    return Wanted(conditions, scans, _parts(options, names, design), models)


def curve_rows(
    condition: Condition, scans: Sequence[Scan], fit: Fit, step: float
) -> tuple[Floats, Floats]:
    """The times of a condition's response curve, and the weights that give it at each."""
    events, response = condition.events, condition.response
    lags = response.sample_times(step, float(np.median(events.durations)))
    rows = np.zeros((len(lags), len(fit.design.labels)))
    weights = curve_weights(events, response, [scan.times for scan in scans], lags)
    rows[:, fit.design.slices[condition.name]] = weights
    return lags, rows


def _write_curves(writer: Writer, wanted: Wanted, model: FittedModel, step: float) -> None:
    labels = file_labels(each.name for each in wanted.conditions)
    for each in wanted.conditions:
        lags, rows = curve_rows(each, wanted.scans, model.fit, step)
        curve: TTest = t_test(model.fit, rows)
        known = np.array([is_estimable(model.fit.design, row) for row in rows])[:, None]
        if not known.all():
            warn(f"The design cannot give {(~known).sum()} points of the curve of {each.name!r}.")
        sidecar = {
            **model.sidecar,
            "Condition": each.name,
            "Response": each.response.name,
            "RepetitionTime": step,
            "StartTime": float(lags[0]),
            "Units": model.units,
            "DegreesOfFreedom": int(np.min(curve.dof)),
            **about_dof(model.fit),
        }
        for statistic, values in (("effect", curve.effect), ("stderr", np.sqrt(curve.variance))):
            path = output_path("curve", model.entities, contrast=labels[each.name], stat=statistic)
            writer.volumes(
                path, model.locations, np.where(known, values, np.nan), len(lags), sidecar
            )


def _model_rows(fit: Fit, rows: range, columns: Bools | None, fill: Any) -> Iterator[Floats]:
    for start in rows[::_ROWS_AT_ONCE]:
        piece = slice(start, min(start + _ROWS_AT_ONCE, rows.stop))
        yield from synthesize(fit.design, fit.coefficients, columns, fill=fill, rows=piece)


def _run_model(fit: Fit, run: int) -> Fit:
    """The fit over one run's rows, so that censored volumes are never filled from another run."""
    design, rows = fit.design, fit.design.runs == run
    terms = tuple(replace(term, columns=term.columns[rows]) for term in design.terms)
    return replace(fit, design=Design(terms, (int(rows.sum()),), design.keep[rows]))


def _write_series(
    writer: Writer, wanted: Wanted, model: FittedModel, series: Series, extras: GlmOptions
) -> None:
    for i, (scan, data) in enumerate(zip(wanted.scans, series.runs, strict=True)):
        fit, entities = _run_model(model.fit, i), {**scan.run.bold.entities}
        if "node" in model.entities:
            entities["node"] = model.entities["node"]
        shown = scan.keep | (extras.cenfill != "none")
        count = int(shown.sum())
        sidecar = {
            **model.sidecar,
            **scan.describe(),
            **series_metadata(scan),
            "Units": model.units,
        }
        for desc, columns in wanted.parts.items():
            about = {"Regressors": np.array(fit.design.labels)[columns], "Fill": extras.cenfill}
            rows = _model_rows(fit, range(count), columns, extras.cenfill)
            path = output_path("series", entities, desc=desc)
            writer.volumes(path, model.locations, rows, count, {**sidecar, **about})
        if "residuals" in extras.save:
            fitted = _model_rows(fit, range(len(data)), None, "model")
            rest = (
                data[t] - row if scan.keep[t] else np.zeros_like(row)
                for t, row in enumerate(fitted)
                if shown[t]
            )
            about = {"Fill": "none" if extras.cenfill == "none" else "zero"}
            path = output_path("series", entities, desc="residuals")
            writer.volumes(path, model.locations, rest, count, {**sidecar, **about})


def write_extras(
    writer: Writer, wanted: Wanted, model: FittedModel, series: Series, context: Context
) -> None:
    extras, fit = context.options, model.fit
    untimed = {key: value for key, value in model.sidecar.items() if key != "RepetitionTime"}
    stacks = {
        "coefficients": (fit.design.labels, fit.coefficients),
        "noise": (("variance", "a", "b"), np.vstack([fit.variance, fit.arma])),
    }
    for kind, (names, values) in stacks.items():
        if kind in extras.save:
            path, sidecar = output_path(kind, model.entities), {**untimed, "Volumes": names}
            writer.volumes(path, model.locations, values, len(names), sidecar)
    if "fit" in extras.save:
        saved_fit.save_fit(writer, model)
    if "curves" in extras.save:
        _write_curves(writer, wanted, model, extras.curve_step or wanted.scans[0].timing.tr)
    _write_series(writer, wanted, model, series, extras)
    for each in wanted.trial_models:
        trials.write_trials(writer, each, model, series, untimed, context)
