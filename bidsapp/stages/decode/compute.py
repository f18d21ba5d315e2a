"""Decode each run with maps that are given, or trained on the other runs, and score the result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.errors import listing, suggestion
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.decodetests import MeanScores, Scores, average_runs, shift_test, without_null
from bidsapp.methods.decoding import decode_run
from bidsapp.stages.common.conditions import condition_terms
from bidsapp.stages.common.scans import Scan, baseline_terms
from bidsapp.stages.decode.inputs import DecodeImages, DecodingMaps, TaskRuns, includes_run
from bidsapp.stages.decode.options import DecodeOptions

_USUAL_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class DecodedRun:
    """One run's results.

    Attributes
    ----------
    scan : Scan
        The run.
    courses : array (time, name)
        The decoded time courses. NaN at censored volumes, and for a name that has no map.
    regressors : array (time, name)
        What each should follow. NaN for a name that is no condition.
    scores : Scores
        Their correlations, chance levels and p values.
    map_sources : sequence of str
        The URIs of the files behind the maps.
    held_out : bool
        Whether the run took no part in the maps, the weights and the mask, as far as is known.
    """

    scan: Scan
    courses: Floats
    regressors: Floats
    scores: Scores
    map_sources: Sequence[str]
    held_out: bool


@dataclass(frozen=True, eq=False)
class DecodeResults:
    """The time courses' `names`, each run's results, and the `means` of their scores."""

    names: Sequence[str]
    runs: Sequence[DecodedRun]
    means: MeanScores

    def mean_rows(self, fields: Sequence[str]) -> list[list[object]]:
        """Tabulate these fields of `means`, in a row for each name and a last one for all."""
        columns = [getattr(self.means, field) for field in fields]
        return [list(row) for row in zip([*self.names, "all conditions"], *columns, strict=True)]


def decode_runs(
    runs: TaskRuns,
    images: DecodeImages,
    maps_by_run: Iterable[DecodingMaps],
    options: DecodeOptions,
) -> DecodeResults:
    """Decode and score every run with its maps, which were trained on the others or given."""
    regressors, tasks = _expected_courses(runs)
    decoded = []
    with progress("decoding", len(runs.scans), "runs") as advance:
        for i, (scan, maps) in enumerate(zip(runs.scans, maps_by_run, strict=True)):
            terms = baseline_terms([scan], options.cleaning)
            baseline = np.hstack([term.columns for term in terms])
            estimate = decode_run(
                images.series.runs[i],
                maps.values,
                baseline,
                scan.keep,
                method=options.decode_method,
                alpha=options.decode_alpha,
                weights=maps.weights,
                smoothing=options.decode_filter,
            )
            # A condition that only this run has gets no map, and its time course stays NaN.
            courses = np.full(regressors[i].shape, np.nan)
            courses[:, [runs.names.index(name) for name in maps.names]] = estimate

            # What is NaN becomes a constant, which gets no score.
            known = np.nan_to_num(courses), np.nan_to_num(regressors[i])
            scores = shift_test(*known, baseline, task=tasks[i], keep=scan.keep)
            trained_on = [] if images.maps else maps.sources
            held_out = not includes_run([*trained_on, *images.origins], scan)
            if not held_out:
                scores = without_null(scores)
            decoded.append(DecodedRun(scan, courses, regressors[i], scores, maps.sources, held_out))
            advance(1)
    means = average_runs([run.scores for run in decoded], cross_validated=not images.maps)
    results = DecodeResults(runs.names, decoded, means)
    _warn_of_gaps(results)
    return results


def _expected_courses(runs: TaskRuns) -> tuple[list[Floats], list[Floats]]:
    """Give each run's regressors (time, name), and that of all its events together (time,)."""
    terms = condition_terms(runs.conditions, runs.scans)
    columns = {term.name: term.columns[:, 0] for term in terms}  # the HRF without its derivatives
    edges = np.cumsum([len(scan.window) for scan in runs.scans])
    regressors = np.full((edges[-1], len(runs.names)), np.nan)
    for j, name in enumerate(runs.names):
        if name in columns:
            regressors[:, j] = columns[name]
        elif runs.conditions:
            hint = suggestion(name, columns)
            warn(f"{name!r}{hint} is no condition of these runs, so it has no score.")
    task = np.zeros(edges[-1])
    for condition in runs.conditions:
        if condition.name in columns and not condition.modulator:
            task += columns[condition.name]
    return np.split(regressors, edges[:-1]), np.split(task, edges[:-1])


def _warn_of_gaps(results: DecodeResults) -> None:
    """Warn of conditions that could not be significant, and of those that could not be decoded."""
    names = np.array(results.names)
    hopeless = names[results.means.smallest_p[:-1] > _USUAL_LEVEL]
    if hopeless.size:
        warn(
            "The design has so few distinct shifts that even perfect decoding of "
            f"{listing(hopeless)} would not reach a p of {_USUAL_LEVEL} over these runs. That "
            "takes more runs, or a design that repeats less regularly."
        )
    for run in results.runs:
        lost = names[np.isnan(run.courses).all(axis=0)]
        if lost.size:
            warn(f"{run.scan.name}: no other run has {listing(lost)}, so that time course is n/a.")
