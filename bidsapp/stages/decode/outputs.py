"""The decode stage's files, and its part of the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.runs import RunSet
from bidsapp.derivatives.names import output_path, stem
from bidsapp.derivatives.writer import Writer
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.decodetests import Scores
from bidsapp.options.stage import parameters
from bidsapp.report.blocks import Block, Paragraph, Section, Table
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan, scan_sources
from bidsapp.stages.common.series import Series
from bidsapp.stages.common.wording import COX_1996, cleaning_sentences, model_sentences
from bidsapp.stages.decode import report as scores
from bidsapp.stages.decode.options import DecodeOptions

_RUNS_IN_A_FIGURE = 4


@dataclass(frozen=True, eq=False)
class Decoded:
    """One run's time courses and regressors (time, name), and their scores."""

    scan: Scan
    courses: Floats
    truth: Floats
    scores: Scores
    sources: Sequence[str]
    held_out: bool


def write_results(
    writer: Writer,
    run_set: RunSet,
    names: Sequence[str],
    decoded: Sequence[Decoded],
    series: Series,
    options: DecodeOptions,
) -> None:
    settings = {"Parameters": parameters(options.cleaning, options.regression, options)}
    scores.warn_of_few_rearrangements(_summary(names, decoded, options))
    for run in run_set.runs:  # one that is now censored whole must not keep its old time courses
        writer.discard(output_path("decoded", run.bold.entities))
    for each in decoded:
        scan = each.scan
        if lost := [
            x for x, column in zip(names, each.courses.T, strict=True) if np.isnan(column).all()
        ]:
            warn(f"{scan.name}: no other run has {listing(lost)}, so that time course is n/a.")
        counts = [None if np.isnan(x) else int(x) for x in each.scores.rearrangements[:-1]]
        sidecar = {
            "Sources": [*scan_sources([scan], events=True), *each.sources, *series.mask.sources],
            "MapSources": each.sources,
            "HeldOut": each.held_out,
            **settings,
            **scan.describe(),
            "StartTime": float(scan.times[0]),
            "SamplingFrequency": 1 / scan.timing.tr,
            "Correlations": dict(zip(names, each.scores.r[:-1], strict=True)),
            "ChanceLevels": dict(zip(names, each.scores.chance[:-1], strict=True)),
            "PValues": dict(zip(names, each.scores.p[:-1], strict=True)),
            "Rearrangements": dict(zip(names, counts, strict=True)),
            "Null": scores.NULL,
        }
        writer.table(output_path("decoded", scan.run.bold.entities), names, each.courses, sidecar)
    _write_scores(writer, run_set, names, decoded, options, settings)


def _summary(
    names: Sequence[str], decoded: Sequence[Decoded], options: DecodeOptions
) -> list[scores.Mean]:
    trained = not options.decode_maps
    return scores.summarise(names, [each.scores for each in decoded], cross_validated=trained)


def _write_scores(
    writer: Writer,
    run_set: RunSet,
    names: Sequence[str],
    decoded: Sequence[Decoded],
    options: DecodeOptions,
    settings: Mapping[str, object],
) -> None:
    shared = {
        "Sources": scan_sources([x.scan for x in decoded], events=True),
        **settings,
        "Null": scores.NULL,
    }
    rows = [
        (i + 1, each.scan.name, name, *scores.cells(each.scores, j))
        for i, each in enumerate(decoded)
        for j, name in enumerate(names)
    ]
    path = output_path("scores", run_set.entities)
    writer.table(path, list(scores.RUN_COLUMNS), rows, shared | _described(scores.RUN_COLUMNS))

    rows = [
        tuple(getattr(mean, column) for column in scores.MEAN_COLUMNS)
        for mean in _summary(names, decoded, options)
    ]
    path = output_path("scores", run_set.entities, desc="decodedMean")
    writer.table(path, list(scores.MEAN_COLUMNS), rows, shared | _described(scores.MEAN_COLUMNS))


def _described(columns: Mapping[str, str]) -> dict[str, object]:
    return {name: {"Description": text} for name, text in columns.items()}


def _score_blocks(means: Sequence[scores.Mean]) -> list[Block]:
    columns = {
        "Condition": "condition",
        "Mean r": "r",
        "Chance": "chance",
        "Lowest r": "lowest_r",
        "Highest r": "highest_r",
        "Mean r, baseline removed": "r_detrended",
        "Its chance": "chance_detrended",
        "p": "p",
        "Smallest possible p": "smallest_p",
    }
    table = Table(
        "Correlation of each decoded time course with its regressor, over the runs.",
        list(columns),
        [[getattr(mean, field) for field in columns.values()] for mean in means],
    )
    reading = (
        "Chance is the r of a time course that follows the task as a whole, or nothing, without "
        "telling its condition from the others. p is one-sided, and not corrected for the number "
        "of conditions. The smallest possible p is what a perfect decoder would get from these "
        "runs and this design."
    )
    return [table, Paragraph(reading)]


def section(
    run_set: RunSet,
    names: Sequence[str],
    decoded: Sequence[Decoded],
    conditions: Sequence[Condition],
    series: Series,
    options: DecodeOptions,
) -> Section:
    from bidsapp.report.curves import decoding_figure

    means = _summary(names, decoded, options)
    blocks = _score_blocks(means)
    for start in range(0, len(decoded), _RUNS_IN_A_FIGURE):
        some = decoded[start : start + _RUNS_IN_A_FIGURE]
        courses = np.vstack([each.courses for each in some])
        truth = np.vstack([each.truth - each.truth.mean(axis=0) for each in some])
        caption = f"Runs {start + 1} to {start + len(some)}, decoded, over the centred design."
        blocks.append(
            decoding_figure(names, courses, truth, [len(x.courses) for x in some], caption)
        )
    chosen, scans = options, [each.scan for each in decoded]
    training, references = "The maps were supplied.", [COX_1996]
    if not chosen.decode_maps:
        modelling, references = model_sentences(conditions, options.regression)
        training = f"Each run was decoded with maps estimated from the other runs only. {modelling}"
    weighted = f", with weights from {chosen.decode_weights}" if chosen.decode_weights else ""
    methods = (
        f"Stimulus time courses were estimated in boldalign {__version__} by method "
        f"{chosen.decode_method} of AFNI's 3dInvFMRI (Cox 1996), with alpha "
        f"{chosen.decode_alpha:g} and the filter {chosen.decode_filter}{weighted}. "
        f"{cleaning_sentences(scans, options.cleaning, series.units)} {training}"
    )
    if tested := means[-1].runs:
        sentences, cited = scores.null_sentences(tested, cross_validated=not chosen.decode_maps)
        methods, references = f"{methods} {sentences}", [*references, *cited]
    title = f"Decoding: {stem(run_set.entities).partition('_')[2].replace('_', ' ')}"
    return Section(title, blocks, methods, references)
