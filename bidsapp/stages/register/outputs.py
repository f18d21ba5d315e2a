"""The register stage's files."""

import hashlib
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nitransforms.io.itk import ITKLinearTransform  # type: ignore[import-untyped, unused-ignore]

from bidsapp.dataset.companions import Run
from bidsapp.dataset.images import open_image
from bidsapp.dataset.lineage import content_mark
from bidsapp.dataset.maps import EffectMap, runs_of
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.text import read_json
from bidsapp.dataset.timing import read_timing
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.registration import (
    Lambdas,
    Registration,
    Resampler,
    Trial,
    covered_share,
    make_resampler,
)
from bidsapp.stages.register.dependence import Dependence, may_hold
from bidsapp.stages.register.inputs import Reader, Task

_DIRECTION = {"from": "individual", "to": "reference", "mode": "image"}
_FROM_MAP = (
    *("Contrast", "ContrastExpression", "ContrastWeights", "DegreesOfFreedom", "ModelID"),
    *("Parameters", "NodeID", "SourceExpressions", "DegreesOfFreedomEffective"),
)
_TRIAL_COLUMNS = (
    *("fit", *(f"lambda_{name}" for name in Lambdas._fields), "elpd", "reverse_elpd"),
    *("high_pareto_k", "rhat", "ess", "divergences", "draws", "usable"),
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`fit` is None for the person who is the reference. `people` are those in the reference."""

    task: Task
    reader: Reader
    reference: Floats
    people: tuple[str, ...]
    own: Floats
    fit: Registration | None
    dependences: tuple[Dependence, ...]
    _last: list[tuple[Bools, Resampler]] = field(default_factory=list)

    @property
    def transform(self) -> Floats:
        return self.fit.transform if self.fit else np.eye(self.own.ndim + 1)

    @property
    def displacement(self) -> float:
        """How far the transform moves the region's voxels, on average, in millimetres."""
        domain = self.reader.domain
        points = apply_affine(domain.affine, np.argwhere(domain.region))
        return float(np.linalg.norm(apply_affine(self.transform, points) - points, axis=1).mean())

    def resampler(self, present: Bools) -> Resampler:
        """The last one is kept, as a person's maps mostly lack the same voxels."""
        if not (self._last and np.array_equal(self._last[0][0], present)):
            domain, length = self.reader.domain, self.fit.ranges[1] if self.fit else 1.0
            made = make_resampler(self.transform, present, domain.region, domain.affine, length)
            self._last[:] = [(present, made)]
        return self._last[0][1]

    @cached_property
    def sidecar(self) -> dict[str, Any]:
        """What all of the job's files say."""
        task, reference = self.task, self.task.reference
        maps = [*task.sources, *(x for label in self.people for x in reference.people[label])]
        files = [path.as_uri() for path in (reference.path, task.roi.path, task.mask) if path]
        return {
            "Sources": list(dict.fromkeys([*(each.effect.uri for each in maps), *files])),
            "Converged": self.fit.converged if self.fit else True,
            "FellBackToIdentity": bool(self.fit and self.fit.problems),
            "Reference": reference.description,
            "Region": self.reader.domain.description,
            "RegistrationContrast": task.sources[0].contrast,
            "RegistrationSettings": asdict(task.settings),
            "TransformID": hashlib.sha256(
                self.transform.round(4).astype("<f4").tobytes()
            ).hexdigest()[:12],
            "RandomSeed": task.settings.seed,
        }


def _diagnostics(fit: Registration, outcome: Outcome) -> dict[str, Any]:
    domain, prior = outcome.reader.domain, fit.prior
    rows = zip(fit.names, fit.mean, fit.interval().T, strict=True)
    return {
        "Problems": fit.problems,
        "Rhat": fit.fit.rhat,
        "EffectiveSampleSize": fit.fit.ess,
        "Divergences": fit.fit.divergences,
        "Lambdas": fit.fit.lambdas._asdict(),
        "PriorSource": prior.source,
        "PriorReason": prior.reason,
        "RivalErrorRatio": prior.rival,
        "PriorMatrix": domain.to_world(prior.transform),
        "ReverseMatrix": domain.to_world(fit.reverse),
        "Axes": domain.axes,
        "Centre": fit.centre,
        "Estimates": {name: {"Mean": mean, "Interval95": ends} for name, mean, ends in rows},
        "Landmarks": {
            "Reference": prior.reference_landmarks,
            "Individual": prior.floating_landmarks,
            "Matches": prior.matches,
        },
        "Correlation": dict(zip(("Before", "After"), fit.similarity, strict=True)),
        "KrigingRange": dict(zip(("Reference", "Individual"), fit.ranges, strict=True)),
        "Voxels": dict(zip(("Forward", "Reverse"), fit.voxels, strict=True)),
        "EffectiveVoxels": fit.effective_voxels,
    }


def _write_transform(writer: Writer, outcome: Outcome) -> str:
    """Write the transform with its diagnostics, and give its URI."""
    matrix, fit = outcome.reader.domain.to_world(outcome.transform), outcome.fit
    about = {
        "Description": "Carries a point of the reference to its partner in this person's maps.",
        "Matrix": matrix,
        "MeanDisplacement": outcome.displacement,
        "ReferenceParticipants": outcome.people,
        **(_diagnostics(fit, outcome) if fit else {}),
    }
    path = output_path("transform", outcome.task.entities, **_DIRECTION)
    text = ITKLinearTransform.from_ras(matrix).to_string()
    writer.file(path, {**outcome.sidecar, **about}).write_bytes(text.encode())
    return f"bids::{path.as_posix()}"


def _trial_row(name: str, x: Trial) -> list[object]:
    scores = [*x.elpd, x.unreliable, x.rhat, x.ess, x.divergences, x.draws]
    return [name, *x.lambdas, *scores, int(not x.problems)]


def _write_posterior(writer: Writer, outcome: Outcome) -> None:
    entities, fit, domain = outcome.task.entities, outcome.fit, outcome.reader.domain
    paths = draws, trials, credible, template = (
        output_path("posterior", entities),
        output_path("stats", entities, desc="registration"),
        output_path("region", entities, desc="credible"),
        output_path("template", entities, desc="reference"),
    )
    for path in paths:
        writer.discard(path)
    if not fit:
        return
    places = np.ndindex(fit.draws.shape[:2])
    rows = ([chain + 1, draw + 1, *fit.draws[chain, draw]] for chain, draw in places)
    about = {**outcome.sidecar, "Axes": domain.axes, "Centre": fit.centre}
    writer.table(draws, ["chain", "draw", *fit.names], rows, about)
    fits = [*(_trial_row("trial", x) for x in fit.trials), _trial_row("final", fit.fit)]
    writer.table(trials, _TRIAL_COLUMNS, fits, outcome.sidecar)
    reached = covered_share(fit.credible, domain.region, domain.affine) > 0
    about = {
        **outcome.sidecar,
        "Type": "ROI",
        "SpatialReference": outcome.task.sources[0].effect.uri,
        **({"Resolution": "that of the effect maps"} if "res" in entities else {}),
    }
    writer.mask(credible, domain.locations(reached), np.ones(reached.sum()), about)
    if outcome.task.reference.template:
        known = np.isfinite(outcome.reference)
        writer.map(template, domain.locations(known), outcome.reference[known], outcome.sidecar)


def _write_map(
    writer: Writer, outcome: Outcome, each: EffectMap, link: Dependence, transform: str
) -> None:
    reader, region = outcome.reader, outcome.reader.domain.region
    maps = {"effect": reader.take(each.read(reader.like))}
    if each.variance:
        maps["variance"] = reader.take(each.read(reader.like, variance=True))
    resampler = outcome.resampler(np.isfinite(np.add.reduce(list(maps.values()))))
    if lost := int(region.sum() - resampler.covered.sum()):
        warn(f"{lost} of the region's voxels land where the maps have no data, and are NaN.")
    units = each.metadata.get("Units")
    about = {
        **outcome.sidecar,
        "Contrast": each.contrast,
        **{key: each.metadata[key] for key in _FROM_MAP if key in each.metadata},
        "Circular": link.circular,
        "NoiseCorrelation": link.correlation,
        "SourceMark": content_mark(each.effect.path),
        "SourceRuns": runs_of(each),
    }
    for statistic, file in (("effect", each.effect), ("variance", each.variance)):
        path = output_path("statmap", each.effect.entities, stat=statistic, desc="registered")
        writer.discard(path)
        if file:
            more = {"Sources": [file.uri, transform], "Statistic": statistic}
            if units is not None:
                more["Units"] = units if statistic == "effect" else f"({units}) squared"
            values = getattr(resampler, statistic)(maps[statistic])[region]
            writer.map(path, reader.domain.locations(region), values, {**about, **more})


def _write_series(writer: Writer, outcome: Outcome, run: Run, transform: str) -> None:
    reader, image = outcome.reader, open_image(run.bold.path)
    timing, region = read_timing(run, image), reader.domain.region
    first = next(image.frames(0, 1, verify=False))
    inside = read_mask(run.mask.path, image) if run.mask else first != 0
    present = np.isfinite(reader.take(np.where(inside, first, np.nan)))
    if circular := any(may_hold(each, run.bold.path.name) for each in outcome.task.sources):
        warn(
            "A registered run also estimated the transform. A group test of that contrast from it "
            "is circular."
        )
    if not (resampler := outcome.resampler(present)).covered.any():
        raise DataError(f"{image.path} has no data where the region lands. Check its values.")
    about = {
        **outcome.sidecar,
        "Sources": [run.bold.uri, transform],
        "TaskName": timing.metadata.get("TaskName", run.bold.entities["task"]),
        "RepetitionTime": timing.tr,
        "StartTime": timing.start,
        "Circular": circular,
        "SkullStripped": True,
        "SpatialReference": timing.metadata.get("SpatialReference", run.bold.uri),
        **({"Resolution": "that of the source"} if "res" in run.bold.entities else {}),
    }
    rows = (resampler.effect(reader.domain.take(frame))[region] for frame in image.frames())
    path = output_path("series", run.bold.entities, desc="registered")
    writer.volumes(path, reader.domain.locations(region), rows, image.count, about)


def write_outputs(writer: Writer, outcome: Outcome) -> None:
    transform = _write_transform(writer, outcome)
    _write_posterior(writer, outcome)
    for each, link in zip(outcome.task.targets, outcome.dependences, strict=True):
        _write_map(writer, outcome, each, link, transform)
    for run in outcome.task.runs:
        _write_series(writer, outcome, run, transform)


def warn_of_leftovers(root: Path, outcome: Outcome) -> None:
    """Name this person's registered files that an earlier transform made."""
    sidecars = (root / f"sub-{outcome.task.entities['sub']}").rglob("sub-*_desc-registered_*.json")
    mark = outcome.sidecar["TransformID"]
    if older := sorted(x.stem for x in sidecars if read_json(x).get("TransformID") != mark):
        warn(f"These files come from another transform, and were left: {listing(older, 4)}.")
