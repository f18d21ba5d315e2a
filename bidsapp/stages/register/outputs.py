"""Writing a participant's maps and runs, resampled through a transform of any kind."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from bidsapp.dataset.companions import Run
from bidsapp.dataset.gaps import read_gaps
from bidsapp.dataset.images import open_image
from bidsapp.dataset.lineage import content_mark, may_be_one_scan
from bidsapp.dataset.maps import runs_of
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.text import read_json
from bidsapp.dataset.timing import read_timing
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Sidecar, Writer
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.stages.common.quality import carried_quality
from bidsapp.stages.register.dependence import Dependence, may_hold
from bidsapp.stages.register.domain import Domain
from bidsapp.stages.register.inputs import MapReader, ParticipantMaps

# The keys that a registered map's sidecar takes over from its source's.
_FROM_MAP = (
    *("Contrast", "ContrastExpression", "ContrastWeights", "DegreesOfFreedom", "ModelID"),
    *("Parameters", "NodeID", "SourceExpressions", "DegreesOfFreedomEffective"),
)
_ABOUT_MIRRORED = (
    "The effect, moved by a transform that was fitted to the participant's mirror image. It serves "
    "a group test's sign flips, and is no result."
)

# Any transform loses a few voxels at the edge of the data. A greater share gets a warning.
_MOST_LOST = 0.05

TO_REFERENCE = {"from": "individual", "to": "reference", "mode": "image"}
TO_INDIVIDUAL = {"from": "reference", "to": "individual", "mode": "image"}


class MapResampler(Protocol):
    """Moves arrays of the domain's shape onto the reference."""

    @property
    def covered(self) -> Bools:
        """The voxels that get a value. All others are NaN."""

    def effect(self, values: Floats) -> Floats:
        """Move a map, or one volume of a run."""

    def variance(self, values: Floats) -> Floats:
        """Move a variance map."""


@dataclass(frozen=True)
class WrittenTransform:
    """All that writing the resampled files needs to know of a transform.

    Attributes
    ----------
    uri : str
        The BIDS URI of the transform's own file.
    sidecar : mapping
        What every file of the job says: `shared_sidecar`, and the model's own keys.
    resampler : callable
        Given the domain's voxels at which a map has data, it gives the resampler for that map.
    mirrored : callable
        The same for the transform of the participant's mirror image; see `methods.mirroring`.
    whole_mask : bool
        Whether the region is meant to hold all the data, and not to be filled by each map.
    """

    uri: str
    sidecar: Sidecar
    resampler: Callable[[Bools], MapResampler]
    mirrored: Callable[[Bools], MapResampler]
    whole_mask: bool = False


def transform_id(numbers: Floats) -> str:
    """Give a digest of the numbers that define a transform."""
    return hashlib.sha256(numbers.round(4).astype("<f4").tobytes()).hexdigest()[:12]


def discard_transform(writer: Writer, entities: Mapping[str, str]) -> None:
    """Remove an earlier transform's files, of either model, which would pass for this one's."""
    for path in (
        output_path("transform", entities, **TO_REFERENCE),
        output_path("posterior", entities),
        output_path("stats", entities, desc="registration"),
        output_path("region", entities, desc="credible"),
        output_path("template", entities, desc="reference"),
        output_path("field", entities, **TO_REFERENCE),
        output_path("field", entities, **TO_INDIVIDUAL),
        output_path("jacobian", entities),
        output_path("uncertainty", entities),
    ):
        writer.discard(path)


def shared_sidecar(
    maps: ParticipantMaps, members: Sequence[str], domain: Domain, converged: bool = True
) -> Sidecar:
    """Give the keys that every file of a job has under either model, and that later stages read.

    `members` are the labels of the participants that the reference is made of. A fit has not
    `converged` if it was doubtful, and the identity took its place.
    """
    reference = maps.reference
    others = (each for label in members for each in reference.participants.get(label, ()))
    files = [*(each.effect for each in (*maps.sources, *others)), *maps.fitted_runs]
    uris = [*(file.uri for file in files), *reference.sources]
    uris += [path.as_uri() for path in (reference.path, domain.roi.path, maps.mask) if path]
    return {
        "Sources": list(dict.fromkeys(uris)),
        "Converged": converged,
        "FellBackToIdentity": not converged,
        "Reference": reference.description,
        "InReference": (reference.template and not reference.of_others) or maps.is_reference,
        "Region": domain.description,
    }


def _warn_of_loss(transform: WrittenTransform) -> None:
    what = "of the region's voxels land where the maps have no data, and are NaN."
    if transform.whole_mask:
        what = (
            "of the voxels with data are NaN in the registered maps, as they lie beyond the data "
            "that estimated the warp, or land far outside the map. --mask sets the extent."
        )
    warn(f"Over {_MOST_LOST:.0%} {what} LostVoxels in each map's sidecar counts them.")


def _write_map(
    writer: Writer, dependence: Dependence, reader: MapReader, transform: WrittenTransform
) -> None:
    target, region = dependence.target, reader.domain.region
    arrays = {"effect": reader.take(target.read(reader.like))}
    if target.variance:
        arrays["variance"] = reader.take(target.read(reader.like, variance=True))
    present = np.isfinite(sum(arrays.values()))
    resampler = transform.resampler(present)
    expected = present if transform.whole_mask else region
    lost = int((expected & ~resampler.covered).sum())
    if lost > _MOST_LOST * expected.sum():
        _warn_of_loss(transform)
    units = target.metadata.get("Units")
    about = {
        **transform.sidecar,
        "Contrast": target.contrast,
        **{key: target.metadata[key] for key in _FROM_MAP if key in target.metadata},
        "Circular": dependence.circular,
        "LostVoxels": lost,
        "Mirrored": True,
        "NoiseCorrelation": dependence.correlation,
        "SourceMark": content_mark(target.effect.path),
        "SourceRuns": runs_of(target),
        **carried_quality([target.metadata] if "ModelID" in target.metadata else []),
    }
    arrays["mirrored"] = arrays["effect"]
    for statistic, file, resample in (
        ("effect", target.effect, resampler.effect),
        ("mirrored", target.effect, transform.mirrored(present).effect),
        ("variance", target.variance, resampler.variance),
    ):
        path = output_path("statmap", target.effect.entities, stat=statistic, desc="registered")
        writer.discard(path)  # an earlier variance map must not stay beside a new effect
        if file:
            sidecar = {**about, "Sources": [file.uri, transform.uri], "Statistic": statistic}
            if units is not None:
                sidecar["Units"] = f"({units}) squared" if statistic == "variance" else units
            if statistic == "mirrored":
                sidecar["Description"] = _ABOUT_MIRRORED
            values = resample(arrays[statistic])[region]
            writer.map(path, reader.domain.locations(region), values, sidecar)


def _write_run(
    writer: Writer, run: Run, circular: bool, reader: MapReader, transform: WrittenTransform
) -> None:
    domain, image = reader.domain, open_image(run.bold.path)
    timing = read_timing(run, image)
    first = next(image.frames(0, 1, verify=False))
    brain = read_mask(run.mask.path, image) if run.mask else first != 0
    if circular:
        warn(
            "A registered run also estimated the transform. A group test of that contrast from it "
            "is circular."
        )
    resampler = transform.resampler(np.isfinite(reader.take(np.where(brain, first, np.nan))))
    if not resampler.covered.any():
        raise DataError(f"{image.path} has no data where the region lands. Check its values.")
    about = {
        **transform.sidecar,
        "Sources": [run.bold.uri, transform.uri],
        "TaskName": timing.metadata.get("TaskName", run.bold.entities["task"]),
        "RepetitionTime": timing.tr,
        "StartTime": timing.start,
        **read_gaps(run, image).describe(),
        "Circular": circular,
        "SkullStripped": True,
        "SpatialReference": timing.metadata.get("SpatialReference", run.bold.uri),
    }
    if "res" in run.bold.entities:
        about["Resolution"] = "that of the source"
    rows = (resampler.effect(domain.take(frame))[domain.region] for frame in image.frames())
    path = output_path("series", run.bold.entities, desc="registered")
    writer.volumes(path, domain.locations(domain.region), rows, image.count, about)


def write_resampled(
    writer: Writer,
    maps: ParticipantMaps,
    dependences: Sequence[Dependence],
    reader: MapReader,
    transform: WrittenTransform,
) -> None:
    """Write each target's effect, mirrored effect and variance, and each run, on the region."""
    for dependence in dependences:
        _write_map(writer, dependence, reader, transform)
    for run in maps.runs:
        circular = any(may_hold(source, run.bold.path.name) for source in maps.sources)
        circular |= any(may_be_one_scan(x.path.name, run.bold.path.name) for x in maps.fitted_runs)
        _write_run(writer, run, circular, reader, transform)


def warn_of_leftovers(root: Path, label: str, transform: WrittenTransform) -> None:
    """Name this participant's registered files that an earlier transform made."""
    sidecars = (root / f"sub-{label}").rglob("sub-*_desc-registered_*.json")
    mark = transform.sidecar["TransformID"]
    if older := sorted(
        file.stem for file in sidecars if read_json(file).get("TransformID") != mark
    ):
        warn(f"These files come from another transform, and were left: {listing(older, 4)}.")
