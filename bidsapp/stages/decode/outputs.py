"""The decode stage's files: each run's time courses, the runs' scores, and their means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidsapp.dataset.runs import RunSet
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.options.stage import parameters
from bidsapp.stages.common.scans import scan_sources
from bidsapp.stages.common.series import Mask
from bidsapp.stages.decode.compute import DecodedRun, DecodeResults
from bidsapp.stages.decode.options import DecodeOptions

_NULL = (
    "A time course follows its own condition no more than it follows the task as a whole. The "
    "regressor is shifted circularly within its run, with the task and the baseline held fixed."
)
# The tables' columns. Those after "condition" are fields of `Scores`, and of `MeanScores`.
_RUN_COLUMNS = {
    "run": "The run's place among this participant's runs, from 1.",
    "source": "The run's image.",
    "condition": "The condition, or the name of the given map.",
    "r": "Correlation of the decoded time course with the condition's regressor.",
    "r_detrended": "The same, with the baseline projected out of both.",
    "chance": "The mean of r under the null.",
    "chance_detrended": "The mean of r_detrended under the null.",
    "p": "One-sided, uncorrected p of both scores. It is n/a where decoding is circular.",
    "rearrangements": "The count of distinct shifts. p is never below its inverse.",
}
_MEAN_COLUMNS = {
    "condition": "The condition. The last row is the mean of all conditions.",
    "r": "The mean of the runs' r.",
    "r_detrended": "The mean of the runs' r_detrended.",
    "chance": "The mean of r under the null.",
    "chance_detrended": "The mean of r_detrended under the null.",
    "p": "The runs' p values, combined by Stouffer's method. One-sided and uncorrected.",
    "smallest_p": "The p that a perfect decoder would get from these runs and this design.",
    "runs": "The count of runs that have a p, and so enter p and the chance levels.",
}


def write_results(
    writer: Writer, run_set: RunSet, results: DecodeResults, mask: Mask, options: DecodeOptions
) -> None:
    """Write all of one job's files. The writer adds its warnings to every sidecar."""
    settings = parameters(options.cleaning, options.regression, options)
    for run in run_set.runs:  # one that is now censored whole must not keep its old time courses
        writer.discard(output_path("decoded", run.bold.entities))
    for decoded in results.runs:
        _write_courses(writer, results.names, decoded, mask, settings)
    _write_scores(writer, run_set.entities, results, settings)


def _write_courses(
    writer: Writer, names: Sequence[str], run: DecodedRun, mask: Mask, settings: Mapping[str, Any]
) -> None:
    scan, scores = run.scan, run.scores
    counts = [None if np.isnan(count) else int(count) for count in scores.rearrangements]
    sidecar = {
        "Sources": [*scan_sources([scan], events=True), *run.map_sources, *mask.sources],
        "MapSources": run.map_sources,
        "HeldOut": run.held_out,
        "Parameters": settings,
        **scan.describe(),
        **scan.describe_rows(),
        # Each score's last entry is the mean over the conditions.
        "Correlations": dict(zip(names, scores.r[:-1], strict=True)),
        "ChanceLevels": dict(zip(names, scores.chance[:-1], strict=True)),
        "PValues": dict(zip(names, scores.p[:-1], strict=True)),
        "Rearrangements": dict(zip(names, counts[:-1], strict=True)),
        "Null": _NULL,
    }
    writer.table(output_path("decoded", scan.run.bold.entities), names, run.courses, sidecar)


def _write_scores(
    writer: Writer, entities: Mapping[str, str], results: DecodeResults, settings: Mapping[str, Any]
) -> None:
    shared = {
        "Sources": scan_sources([run.scan for run in results.runs], events=True),
        "Parameters": settings,
        "Null": _NULL,
    }
    run_rows: list[list[object]] = []
    for number, run in enumerate(results.runs, 1):
        for j, name in enumerate(results.names):
            scores = [getattr(run.scores, field)[j] for field in list(_RUN_COLUMNS)[3:]]
            run_rows.append([number, run.scan.name, name, *scores])
    mean_rows = results.mean_rows(list(_MEAN_COLUMNS)[1:])
    for desc, columns, rows in (
        ("decoded", _RUN_COLUMNS, run_rows),
        ("decodedMean", _MEAN_COLUMNS, mean_rows),
    ):
        sidecar = shared | {name: {"Description": text} for name, text in columns.items()}
        writer.table(output_path("scores", entities, desc=desc), list(columns), rows, sidecar)
