"""The sync stage's files."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.text import read_json
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.formats import Frames, extension_for, with_extension
from bidsapp.derivatives.names import file_labels, output_path, sidecar_path
from bidsapp.derivatives.writer import Writer
from bidsapp.engine.jobs import Context
from bidsapp.errors import listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.brainsync import transform_series
from bidsapp.options.stage import parameters
from bidsapp.stages.common.scans import scan_sources
from bidsapp.stages.common.series import series_metadata, spatial_metadata
from bidsapp.stages.sync.compute import Fit
from bidsapp.stages.sync.inference import Answer, permutation_count
from bidsapp.stages.sync.inputs import Cohort
from bidsapp.stages.sync.scratch import Shelf

_MAPS = {
    "syncBefore": "Correlation before synchronising, volume by volume as acquired.",
    "syncAfter": "Correlation after synchronising. It is optimistic where it was fitted.",
    "syncHeldOut": "Correlation under transforms that were fitted without this location's fold.",
}
_COLUMNS = {
    "runs": "Runs used.",
    "volumes": "Volumes used.",
    "censored": "Volumes censored among and before those used.",
    "unused": "Uncensored volumes cut off, because another person has fewer.",
    "dof": "The rank that cleaning leaves.",
    "r_before": "Mean correlation with the reference at the fitted locations, as acquired.",
    "r_after": "The same after synchronising, which is optimistic.",
    "r_heldout": "The same on held-out locations.",
    "poor": "Whether r_heldout is far below that of the others.",
}
_DEVIATIONS, _LEAST_SHORTFALL = 3, 0.02


@dataclass(frozen=True, eq=False)
class Summary:
    """Mean correlations before, after and held out: (3, location) and (person, 3).

    A person who is the reference counts in neither.
    """

    maps: Floats
    people: Floats
    poor: Sequence[bool]

    def rows(self, cohort: Cohort) -> list[list[object]]:
        return [
            [
                each.name,
                len(each.scans),
                cohort.times,
                sum(int((~scan.keep).sum()) for scan in each.scans),
                each.available - cohort.times,
                cohort.dofs[i],
                *self.people[i].tolist(),
                "yes" if self.poor[i] else "no",
            ]
            for i, each in enumerate(cohort.people)
        ]


def _shelves(fit: Fit) -> tuple[Shelf, Shelf, Shelf]:
    return fit.before, fit.after, fit.held_out


def _mean(total: Floats, count: Any) -> Floats:
    return total / np.where(count > 0, count, np.nan)


def summarise(cohort: Cohort, fit: Fit) -> Summary:
    """Someone is poor if 3 robust standard deviations, and 0.02, below the median held-out r."""
    totals, counts = np.zeros((2, 3, int(cohort.usable.sum())))
    people, fitted = np.full((len(cohort.people), 3), np.nan), cohort.fitted[cohort.usable]
    for i in (i for i in range(len(people)) if i != fit.reference):
        r = np.array([shelf[i][cohort.usable] for shelf in _shelves(fit)], dtype=float)
        known, r = np.isfinite(r), np.nan_to_num(r)
        totals, counts = totals + r, counts + known
        people[i] = _mean(r[:, fitted].sum(axis=1), known[:, fitted].sum(axis=1))
    shortfall = np.nanmedian(people[:, 2]) - people[:, 2]
    limit = max(_DEVIATIONS * 1.4826 * np.nanmedian(np.abs(shortfall)), _LEAST_SHORTFALL)
    poor = (shortfall > limit).tolist()
    if any(poor):
        names = listing(each.name for each, bad in zip(cohort.people, poor, strict=True) if bad)
        warn(f"These people synchronise badly, and are kept: {names}. Check their data.")
    return Summary(_mean(totals, counts), people, poor)


def _series_sidecar(cohort: Cohort, i: int, shared: Mapping[str, Any]) -> dict[str, Any]:
    person = cohort.people[i]
    return {
        **shared,
        **series_metadata(person.scans[0]),
        "Runs": [scan.describe() for scan in person.scans],
        "UnusedVolumes": person.available - cohort.times,
        "DegreesOfFreedom": cohort.dofs[i],
        "Units": cohort.units[i],
    }


def _write_person(writer: Writer, cohort: Cohort, fit: Fit, shared: dict[str, Any], i: int) -> None:
    person, usable, locations = cohort.people[i], cohort.usable, cohort.locations
    entities = {**person.entities, "desc": "sync"}
    others = [] if fit.reference is None else cohort.people[fit.reference].scans
    sources = [*scan_sources([*person.scans, *others]), shared["Template"]]
    about = {**shared, "Sources": sources}
    moved, lengths = transform_series(fit.transforms[i], cohort.series[i]), cohort.lengths[i]
    layout = locations.grid.layout
    kind = "timeseries" if layout and layout.kind == "table" else "series"
    rows = ((row * lengths)[usable] for row in moved)
    sidecar = _series_sidecar(cohort, i, about)
    writer.volumes(output_path(kind, entities), locations, rows, len(moved), sidecar)

    header = [f"run{run}_volume{volume}" for run, volume in person.volumes]
    text = "A row for each synchronised volume, with its weight on each cleaned source volume."
    matrix = fit.transforms[i].tolist()
    writer.table(output_path("rotation", entities), header, matrix, {**about, "Description": text})
    text = (
        "Of the product of the reference's and this person's unit series at the fitted locations."
    )
    sidecar = {**about, "Description": text, "DegreesOfFreedom": cohort.dofs[i]}
    values = fit.singular[i][:, None].tolist()
    writer.table(output_path("singular", entities), ["singular_value"], values, sidecar)
    for (desc, text), shelf in zip(_MAPS.items(), _shelves(fit), strict=True):
        path = output_path("statmap", entities, stat="r", desc=desc)
        writer.map(path, locations, shelf[i][usable], {**about, "Description": text})
    text = "The squared distance 2 - 2 r from the reference, on held-out locations."
    path = output_path("statmap", entities, stat="distance")
    writer.map(path, locations, 2 - 2 * fit.held_out[i][usable], {**about, "Description": text})


def _write_group(
    writer: Writer,
    entities: Mapping[str, str],
    cohort: Cohort,
    fit: Fit,
    summary: Summary,
    about: Mapping[str, Any],
) -> None:
    locations, usable = cohort.locations, cohort.usable
    scan = cohort.people[fit.reference or 0].scans[0]
    count = len(cohort.people) if fit.reference is None else 1
    rows = (row[usable] / count for row in fit.target[0])
    text = "The mean of the synchronised unit series, or the unit series of the reference."
    sidecar = {**about, **series_metadata(scan), "Description": text}
    sidecar["MeanPairCorrelationByPass"] = fit.history
    writer.volumes(output_path("template", entities), locations, rows, cohort.times, sidecar)
    sidecar = {**about, **spatial_metadata(scan), "Description": "The locations that were fitted."}
    writer.mask(output_path("region", entities), locations, cohort.fitted[usable], sidecar)
    for (desc, text), values in zip(_MAPS.items(), summary.maps, strict=True):
        path = output_path("statmap", entities, stat="r", desc=desc)
        writer.map(path, locations, values, {**about, "Description": f"Mean over people. {text}"})
    sidecar = {**about, **{name: {"Description": text} for name, text in _COLUMNS.items()}}
    header = ["participant_id", *_COLUMNS]
    writer.table(output_path("stats", entities), header, summary.rows(cohort), sidecar)


def _write_test(
    writer: Writer,
    entities: Mapping[str, str],
    cohort: Cohort,
    answer: Answer,
    about: Mapping[str, Any],
) -> None:
    question, test = answer.question, answer.test
    names = [cohort.people[i].name for i in question.members]
    sidecar = {
        **about,
        "Test": question.kind,
        "Term": answer.term,
        "Covariates": question.covariates(answer.term),
        "Participants": names,
        "ExcludedParticipants": [x.name for x in cohort.people if x.name not in names],
        "Tail": "two-sided" if question.pairs is None else "upper",
        **({} if question.pairs is None else {"Pairs": len(question.pairs), "Levels": test.levels}),
        "Limitation": question.limitation,
        "QualityChecks": [
            {
                "Measure": x.measure,
                "Count": x.participants,
                "R": x.r,
                "P": x.p,
                "Outcome": x.outcome,
            }
            for x in answer.checks
        ],
    }
    maps = {
        "effect": (test.effect, None),
        "t": (test.t, None),
        "p": (test.p, "none"),
        "pfwe": (test.p_fwe, "family-wise, by the maximum statistic"),
        "q": (test.q, "false discovery rate"),
    }
    for statistic, (values, correction) in maps.items():
        path = output_path("statmap", entities, stat=statistic)
        more = {"Statistic": statistic, **({"Correction": correction} if correction else {})}
        if correction and not about["Permutations"]:
            _discard(writer, path)
        else:
            intent = ("p", ()) if correction else None
            writer.map(path, cohort.locations, values, {**sidecar, **more}, intent)


def _discard(writer: Writer, path: Path) -> None:
    writer.discard(path)
    writer.discard(with_extension(path, ".tsv"))


def _warn_of_older_tests(
    writer: Writer, entities: Mapping[str, str], terms: Iterable[str], about: Mapping[str, Any]
) -> None:
    """Name a term's test of the other kind, if other data or options made it."""

    def basis(sidecar: Mapping[str, Any], kind: str) -> bytes:
        options = {**sidecar.get("Parameters", {}), "sync-tests": None}
        if kind == "syncTemplate":
            options.pop("sync-levels", None)
        return json_bytes({**options, "Sources": sidecar.get("Sources")})

    for term, kind in itertools.product(terms, ("syncTemplate", "syncPairwise")):
        name = output_path("statmap", entities, stat="t", term=term, desc=kind)
        path = writer.root / sidecar_path(name)
        kept = path.is_file() and not writer.replaces(path)
        if kept and basis(read_json(path), kind) != basis(about, kind):
            warn(f"{path.stem} and its maps come from an earlier, different analysis. Delete them.")


def write_results(
    writer: Writer,
    entities: Mapping[str, str],
    cohort: Cohort,
    fit: Fit,
    summary: Summary,
    answers: Sequence[Answer],
    table_uri: str | None,
    context: Context,
) -> None:
    options, entities = context.options, {**entities, "desc": "sync"}
    scans = [scan for each in cohort.people for scan in each.scans]
    grid = cohort.locations.grid
    template = with_extension(
        output_path("template", entities), extension_for(grid, Frames(step=1))
    )
    shared = {
        "Reference": "template" if fit.reference is None else cohort.people[fit.reference].name,
        "Template": f"bids::{template.as_posix()}",
        "FittedLocations": int(cohort.fitted.sum()),
        "RandomSeed": options.running.random_seed,
        "Parameters": parameters(options.cleaning, options, options.group, without=["reference"]),
    }
    with (
        progress("writing", len(cohort.people), "people") as advance,
        ThreadPoolExecutor(context.threads) as pool,
    ):
        people = range(len(cohort.people))
        for _ in pool.map(lambda i: _write_person(writer, cohort, fit, shared, i), people):
            advance(1)
    sources = [*scan_sources(scans), *cohort.region.sources]
    about = {"Sources": sources, "Participants": [x.name for x in cohort.people], **shared}
    _write_group(writer, entities, cohort, fit, summary, about)
    about |= {"Sources": [*sources, table_uri], "Permutations": permutation_count(options)}
    labels = file_labels(each.term for each in answers)
    for each in answers:
        named = {"term": labels[each.term], "desc": f"sync{each.question.kind.title()}"}
        _write_test(writer, {**entities, **named}, cohort, each, about)
    _warn_of_older_tests(writer, entities, labels.values(), about)
