"""The sync stage's files."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bidsapp.dataset.companions import REGISTERED, is_registered
from bidsapp.dataset.filenames import name_entities, sidecar_path, with_extension
from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.participants import Traits
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.text import listed, read_json
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.formats import Frames, extension_for
from bidsapp.derivatives.names import file_labels, output_path
from bidsapp.derivatives.writer import Sidecar, Writer
from bidsapp.engine.jobs import Context
from bidsapp.errors import UsageError, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.brainsync import transform_series
from bidsapp.methods.synctests import DistanceTest
from bidsapp.options.stage import parameters
from bidsapp.stages.common.registered import about_registration
from bidsapp.stages.common.scans import scan_sources
from bidsapp.stages.common.series import series_metadata, spatial_metadata
from bidsapp.stages.sync.compute import SyncResults, TermResult
from bidsapp.stages.sync.options import TEMPLATE, SyncOptions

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


def participant_rows(results: SyncResults) -> list[list[object]]:
    """Give each participant's row of the group's table: their name, and then `_COLUMNS`."""
    cleaned, means, rows = results.cleaned, results.means, []
    for i, participant in enumerate(cleaned.participants):
        censored = sum(int((~scan.keep).sum()) for scan in participant.scans)
        unused = participant.available - cleaned.times
        counts = [len(participant.scans), cleaned.times, censored, unused, cleaned.dofs[i]]
        poor = "yes" if means.poor[i] else "no"
        rows.append([participant.name, *counts, *means.participants[i].tolist(), poor])
    return rows


def _write_participant(writer: Writer, results: SyncResults, shared: Sidecar, i: int) -> None:
    cleaned, sync = results.cleaned, results.sync
    participant, usable, locations = cleaned.participants[i], cleaned.usable, cleaned.locations
    entities = {**participant.entities, "desc": "sync"}
    reference_scans = [] if sync.reference is None else cleaned.participants[sync.reference].scans
    sources = [*scan_sources([*participant.scans, *reference_scans]), shared["Template"]]
    about = {**shared, "Sources": sources}
    if registration := about_registration(participant.scans):
        about["Registration"] = registration

    moved, lengths = transform_series(sync.transforms[i], cleaned.series[i]), cleaned.lengths[i]
    layout = locations.grid.layout
    kind = "timeseries" if layout and layout.kind == "table" else "series"
    rows = ((row * lengths)[usable] for row in moved)  # each series gets its amplitude back
    sidecar = {
        **about,
        **series_metadata(participant.scans[0]),
        "Runs": [scan.describe() for scan in participant.scans],
        "UnusedVolumes": participant.available - cleaned.times,
        "DegreesOfFreedom": cleaned.dofs[i],
        "Units": cleaned.units[i],
    }
    writer.volumes(output_path(kind, entities), locations, rows, len(moved), sidecar)

    header = [f"run{run}_volume{volume}" for run, volume in participant.volumes]
    text = "A row for each synchronised volume, with its weight on each cleaned source volume."
    matrix = sync.transforms[i].tolist()
    writer.table(output_path("rotation", entities), header, matrix, {**about, "Description": text})
    text = (
        "Of the product of the reference's and this person's unit series at the fitted locations."
    )
    sidecar = {**about, "Description": text, "DegreesOfFreedom": cleaned.dofs[i]}
    values = sync.singular_values[i][:, None].tolist()
    writer.table(output_path("singular", entities), ["singular_value"], values, sidecar)

    correlations = sync.before[i], sync.after[i], sync.held_out[i]
    for (desc, text), r in zip(_MAPS.items(), correlations, strict=True):
        path = output_path("statmap", entities, stat="r", desc=desc)
        writer.map(path, locations, r[usable], {**about, "Description": text})
    text = "The squared distance 2 - 2 r from the reference, on held-out locations."
    path = output_path("statmap", entities, stat="distance")
    writer.map(path, locations, 2 - 2 * sync.held_out[i][usable], {**about, "Description": text})


def _write_group(
    writer: Writer, entities: Mapping[str, str], results: SyncResults, about: Sidecar
) -> None:
    cleaned, sync = results.cleaned, results.sync
    locations, usable = cleaned.locations, cleaned.usable
    scan = cleaned.participants[sync.reference or 0].scans[0]
    count = len(cleaned.participants) if sync.reference is None else 1
    rows = (row[usable] / count for row in sync.target)
    text = "The mean of the synchronised unit series, or the unit series of the reference."
    sidecar = {**about, **series_metadata(scan), "Description": text}
    sidecar["MeanPairCorrelationByPass"] = sync.history
    writer.volumes(output_path("template", entities), locations, rows, cleaned.times, sidecar)

    sidecar = {**about, **spatial_metadata(scan), "Description": "The locations that were fitted."}
    writer.mask(output_path("region", entities), locations, cleaned.fitted[usable], sidecar)
    for (desc, text), values in zip(_MAPS.items(), results.means.maps, strict=True):
        path = output_path("statmap", entities, stat="r", desc=desc)
        writer.map(path, locations, values, {**about, "Description": f"Mean over people. {text}"})
    sidecar = {**about, **{name: {"Description": text} for name, text in _COLUMNS.items()}}
    header = ["participant_id", *_COLUMNS]
    writer.table(output_path("stats", entities), header, participant_rows(results), sidecar)


def _test_sidecar(result: TermResult, everyone: list[str]) -> dict[str, Any]:
    test = result.test
    names = [everyone[i] for i in test.members]
    sidecar: dict[str, Any] = {
        "Test": test.kind,
        "Term": result.term,
        "Covariates": test.covariates(result.term),
        "Participants": names,
        "ExcludedParticipants": [name for name in everyone if name not in names],
        "Tail": "two-sided",
    }
    if test.pairs is not None:
        sidecar |= {"Tail": "upper", "Pairs": len(test.pairs), "Levels": result.maps.levels}
    checks = [
        {
            "Measure": name,
            "Count": check.count,
            "R": check.r,
            "P": check.p,
            "Outcome": check.outcome,
        }
        for name, check in result.checks.items()
    ]
    return {**sidecar, "Limitation": test.limitation, "QualityChecks": checks}


def _write_test(
    writer: Writer,
    entities: Mapping[str, str],
    locations: Locations,
    maps: DistanceTest,
    about: Sidecar,
) -> None:
    for statistic, values in (("effect", maps.effect), ("t", maps.t)):
        path = output_path("statmap", entities, stat=statistic)
        writer.map(path, locations, values, {**about, "Statistic": statistic})
    for statistic, values, correction in (
        ("p", maps.p, "none"),
        ("pfwe", maps.p_fwe, "family-wise, by the maximum statistic"),
        ("q", maps.q, "false discovery rate"),
    ):
        path = output_path("statmap", entities, stat=statistic)
        if about["Permutations"]:
            sidecar = {**about, "Statistic": statistic, "Correction": correction}
            writer.map(path, locations, values, sidecar, ("p", ()))
        else:  # an earlier run's p would pass for this one's
            writer.discard(path)
            writer.discard(with_extension(path, ".tsv"))


def _warn_of_older_tests(
    writer: Writer, entities: Mapping[str, str], terms: Iterable[str], about: Sidecar
) -> None:
    """Name a term's test of the other kind, if other data or options made it."""

    def basis(sidecar: Sidecar, kind: str) -> bytes:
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


def protect_other_kind(root: Path, entities: Mapping[str, str], run_sets: Sequence[RunSet]) -> None:
    """Refuse to replace the results of unregistered runs by those of registered ones, or back."""
    earlier = root / sidecar_path(output_path("stats", entities, desc="sync"))
    registered = is_registered(run_sets[0].runs[0].bold)
    if earlier.is_file() and registered != any(
        f"_desc-{REGISTERED}_" in str(uri) for uri in listed(read_json(earlier).get("Sources"))
    ):
        raise UsageError(
            f"{root} holds sync's results of the {'un' * registered}registered runs of task "
            f"{entities['task']}, which these would replace. Give another OUTPUT_DIR, and this one "
            "among --derivatives."
        )


def warn_of_other_participants(
    root: Path, entities: Mapping[str, str], labels: Iterable[str]
) -> None:
    """Name the participants, besides `labels`, who have earlier results for these entities."""
    ending, earlier = "func/sub-*_desc-sync_rotation.tsv", set()
    for path in (*root.glob(f"sub-*/{ending}"), *root.glob(f"sub-*/ses-*/{ending}")):
        named = name_entities(path.name)
        if "sub" in named and entities.items() <= named.items():
            earlier.add(named["sub"])
    if others := [f"sub-{label}" for label in sorted(earlier.difference(labels))]:
        warn(
            f"{root} keeps earlier results of {listing(others)}, which may follow another "
            "reference. Do not mix them with these."
        )


def write_results(
    writer: Writer,
    entities: Mapping[str, str],
    results: SyncResults,
    traits: Traits | None,
    options: SyncOptions,
    context: Context,
) -> None:
    """Write each participant's files, then the group's, and then the maps of the tests."""
    cleaned, entities = results.cleaned, {**entities, "desc": "sync"}
    participants, locations = cleaned.participants, cleaned.locations
    extension = extension_for(locations.grid, Frames(step=1))
    template = with_extension(output_path("template", entities), extension)
    shared = {
        "Reference": results.reference_name or TEMPLATE,
        "Template": f"bids::{template.as_posix()}",
        "FittedLocations": int(cleaned.fitted.sum()),
        "RandomSeed": options.running.random_seed,
        "Parameters": parameters(
            options.cleaning, options, options.group, without=["reference", "registered"]
        ),
    }
    here = replace(context, cluster=None)  # the writer cannot go to a cluster's workers
    write = partial(_write_participant, writer, results, shared)
    with progress("writing", len(participants), "participants") as advance:
        for _ in here.map(write, range(len(participants))):
            advance(1)

    names = [each.name for each in participants]
    scans = [scan for each in participants for scan in each.scans]
    sources = [*scan_sources(scans), *cleaned.region.sources]
    about = {"Sources": sources, "Participants": names, **shared}
    _write_group(writer, entities, results, about)
    if traits:
        about |= {"Sources": [*sources, *traits.files], "Permutations": results.permutations}
        labels = file_labels(result.term for result in results.terms)
        for result in results.terms:
            named = {"term": labels[result.term], "desc": f"sync{result.test.kind.title()}"}
            sidecar = {**about, **_test_sidecar(result, names)}
            _write_test(writer, {**entities, **named}, locations, result.maps, sidecar)
        _warn_of_older_tests(writer, entities, labels.values(), about)
