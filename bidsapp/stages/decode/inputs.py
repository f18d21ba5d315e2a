"""The maps that decode a run: trained on the other runs, or given by the user."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.lineage import scan_of
from bidsapp.dataset.study import DESCRIPTION
from bidsapp.dataset.surfaces import open_data
from bidsapp.dataset.text import listed, read_json
from bidsapp.derivatives.names import sidecar_path
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.regression import fit_model
from bidsapp.stages.common.conditions import (
    Condition,
    condition_terms,
    join_design,
    read_conditions,
)
from bidsapp.stages.common.scans import Scan, baseline_terms, scan_sources
from bidsapp.stages.common.series import Series
from bidsapp.stages.decode.options import DecodeOptions

PRECISION = "precision"
_MOST_STEPS = 3  # from a group's map to a person's, a session's and a run's


@dataclass(frozen=True, eq=False)
class Maps:
    """`values` is (name, location), and `weights` (1 or name, location).

    `learnt_from` lists the files that are known to have shaped them.
    """

    names: Sequence[str]
    values: Floats
    weights: Floats | None
    sources: Sequence[str]
    learnt_from: Sequence[str]

    @property
    def usable(self) -> Bools:
        stack = self.values if self.weights is None else np.vstack([self.values, self.weights])
        return np.asarray(np.isfinite(stack).all(axis=0))

    def held_out(self, scan: Scan) -> bool:
        return not _holds(self.learnt_from, scan)


def _holds(uris: Collection[str], scan: Scan) -> bool:
    """Tell whether these sources include the run, in any space or version."""
    participant, own = f"sub-{scan.run.bold.entities['sub']}_", scan_of(scan.name)
    names = (uri.rpartition("/")[2] for uri in uris)
    return any(
        name == scan.name
        or (name.startswith(participant) and "_bold." in name and scan_of(name) == own)
        for name in names
    )


def _path(text: str, participant: str) -> Path:
    return Path(text.replace("{sub}", participant)).expanduser().absolute()


def given_files(decoding: DecodeOptions, participant: str) -> dict[tuple[str, ...], Path]:
    """Each file of `--decode-maps` by the names of its volumes."""
    files = {}
    seen: list[str] = []
    for item in decoding.decode_maps:
        before, equals, text = item.partition("=")
        names = tuple(name.strip() for name in before.split(","))
        seen += names
        if not equals or not all(names) or len(set(seen)) < len(seen):
            raise UsageError(
                f"--decode-maps {item!r} needs a name of its own for each volume, as in "
                "face=face.nii.gz or face,house=both.nii.gz."
            )
        files[names] = _path(text, participant)
    return files


def read_sidecars(files: Iterable[Path]) -> list[dict[str, Any]]:
    return [read_json(sidecar) for path in files if (sidecar := sidecar_path(path)).is_file()]


def _origins(path: Path, depth: int = _MOST_STEPS) -> Iterator[str]:
    """A map's sources, and in turn those of the maps among them that its own dataset holds."""
    root = next((x for x in path.parents if (x / DESCRIPTION).is_file()), None)
    for uri in (str(x) for each in read_sidecars([path]) for x in listed(each.get("Sources"))):
        yield uri
        if root and depth and uri.startswith("bids::") and "_statmap." in uri:
            yield from _origins(root / uri.removeprefix("bids::"), depth - 1)


def weights_file(decoding: DecodeOptions, participant: str) -> Path | None:
    text = decoding.decode_weights
    return _path(text, participant) if text and text != PRECISION else None


def voxel_choice_origins(
    options: DecodeOptions, participant: str, scans: Sequence[Scan]
) -> list[str]:
    """The sources of the user's weights and mask, with a warning if they saw the runs' responses.

    A mask counts only if it came from a statistical map: a brain mask knows nothing of the events.
    """
    weights, mask = weights_file(options, participant), options.selection.mask
    origins = {weights: list(_origins(weights))} if weights else {}
    if mask and any("_statmap." in uri for uri in _origins(mask)):
        origins[mask] = list(_origins(mask))
    for path, uris in origins.items():
        _warn_if_circular(f"{path.name} was", uris, scans)
    return [uri for uris in origins.values() for uri in uris]


def _warn_if_circular(subject: str, uris: Collection[str], scans: Sequence[Scan]) -> None:
    if seen := [scan.name for scan in scans if _holds(uris, scan)]:
        warn(
            f"{subject} estimated from {listing(seen, 3)}, so decoding those runs is circular: "
            "their correlations are too high, and get no p value."
        )


def _read(path: Path, scan: Scan, series: Series, counts: Sequence[int]) -> Floats:
    image = open_data(path)
    require_same_grid(image.grid, scan.image.grid, (path, scan.image.path), "Resample the map.")
    if image.count not in counts:
        wanted = " or ".join(map(str, sorted(set(counts))))
        raise DataError(f"{path} has {image.count} volume(s). Give an image with {wanted}.")
    return image.matrix(series.locations.indices)


def read_weights(
    decoding: DecodeOptions, participant: str, scan: Scan, series: Series, count: int
) -> Floats | None:
    path = weights_file(decoding, participant)
    if path is None:
        return None
    weights = _read(path, scan, series, (1, count))
    if (weights < 0).any():
        raise DataError(f"{path} holds the weight {np.nanmin(weights):g}. None may be negative.")
    if lacking := (~np.isfinite(weights)).any(axis=0).sum():
        warn(f"{lacking} voxels have no value in {path.name}, and are left out of decoding.")
    return weights


def read_maps(
    files: dict[tuple[str, ...], Path],
    weights: Floats | None,
    scans: Sequence[Scan],
    series: Series,
) -> Maps:
    values = [_read(path, scans[0], series, [len(names)]) for names, path in files.items()]
    maps = Maps(
        [name for names in files for name in names],
        np.vstack(values),
        weights,
        [path.as_uri() for path in files.values()],
        [uri for path in files.values() for uri in _origins(path)],
    )
    if not maps.usable.any():
        raise DataError(
            f"No voxel of the mask has a value in {listing(files.values())}. Check them."
        )
    if lacking := (~np.isfinite(maps.values)).any(axis=0).sum():
        warn(f"{lacking} voxels have no value in a given map, and are left out of decoding.")
    _warn_if_circular("The given maps were", maps.learnt_from, scans)
    return maps


def train_maps(
    held_out: int,
    conditions: Sequence[Condition],
    weights: Floats | None,
    scans: Sequence[Scan],
    series: Series,
    context: Context,
) -> Maps:
    """Fit the model to the other runs. Neither this run's data nor its onsets take any part."""
    options = context.options
    others = [scan for i, scan in enumerate(scans) if i != held_out]
    data = np.vstack([run for i, run in enumerate(series.runs) if i != held_out])
    names = [each.name for each in conditions]
    timed = [each.name for each in conditions if each.events.durations.any()]
    signals = condition_terms(read_conditions(others, options.regression, timed), others)
    terms = [*signals, *baseline_terms(others, options.cleaning)]
    design = join_design(terms, others, options.regression.goforit)
    fit = fit_model(data, design, noise=options.regression.noise, threads=context.threads)
    trained = [term.name for term in signals]
    if options.decode_weights == PRECISION:
        weights = 1 / np.where(fit.variance > 0, fit.variance, np.nan)[None]
    elif weights is not None and len(weights) > 1:
        weights = weights[[names.index(name) for name in trained]]
    values = fit.coefficients[[design.slices[name].start for name in trained]]
    used = scan_sources(others, events=True)
    return Maps(trained, values, weights, used, used)
