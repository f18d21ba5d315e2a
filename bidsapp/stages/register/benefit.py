"""Did it help? Scoring a transform of either model on maps that played no part in it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.maps import EffectMap, MapSet, find_map_sets
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.study import Study, open_study
from bidsapp.derivatives.writer import Writer, writing
from bidsapp.engine.jobs import Context
from bidsapp.errors import AppError
from bidsapp.messages import inform, warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.warp import Benefit, held_out_benefit
from bidsapp.stages.common.benefit import BENEFIT, HELD_OUT, NOT_KNOWN, BenefitScores
from bidsapp.stages.register.dependence import Dependence, find_dependences
from bidsapp.stages.register.features import MapFeatures
from bidsapp.stages.register.inputs import FittedRuns, Reference, map_sets_if_any
from bidsapp.stages.register.saved_mean import SavedMean, write_mean

# More held-out contrasts would cost time, and hardly change the mean score.
_MOST_CONTRASTS = 16

MapsByName = dict[str, tuple[EffectMap, ...]]


def _independent(dependences: Sequence[Dependence]) -> MapsByName:
    """Give the maps that share no noise with the fit, by their task and contrast."""
    maps: MapsByName = defaultdict(tuple)
    for each in dependences:
        if each.status == "independent":
            task = each.target.effect.entities.get("task")
            name = f"{each.target.contrast} of {task}" if task else each.target.contrast
            maps[name] += (each.target,)
    return dict(maps)


def _features(maps: MapsByName, names: Sequence[str]) -> MapFeatures:
    return MapFeatures(tuple(maps.get(name, ()) for name in names))


def _evenly_spaced(names: Sequence[str]) -> list[str]:
    return list(names[:: max(1, -(-len(names) // _MOST_CONTRASTS))])


@dataclass(frozen=True)
class CandidateMaps:
    """A participant's `targets`, which are held out if they share no noise with the fit.

    That is fitted to the maps `sources`, or to `fitted_runs`.
    """

    targets: tuple[EffectMap, ...]
    sources: tuple[EffectMap, ...]
    fitted_runs: tuple[BidsFile, ...] = ()

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read."""
        return tuple(path for each in (*self.targets, *self.sources) for path in each.paths)

    def held_out(self, like: Image) -> MapsByName:
        """Give the held-out maps, by their task and contrast."""
        return _independent(find_dependences(self.targets, self.sources, like, self.fitted_runs))


def find_candidates(
    study: Study, source: MapSet, fitted_runs: FittedRuns | None = None
) -> dict[str, CandidateMaps]:
    """Find the other maps of everyone in `source`, whoever is selected."""
    everyone = open_study(replace(study.selection, participant_label=()))
    sets = map_sets_if_any(everyone) if fitted_runs else find_map_sets(everyone)
    candidates = {}
    for label, own in source.participants.items():
        fitted = {each.effect.path for each in own}
        maps = (each for one in sets for each in one.participants.get(label, ()))
        if targets := tuple(each for each in maps if each.effect.path not in fitted):
            candidates[label] = CandidateMaps(
                targets, own, fitted_runs[label] if fitted_runs else ()
            )
    return candidates


def held_out_path(template: Path) -> Path:
    """Give the place of the group's held-out means, beside their template."""
    stem = template.name.partition(".")[0].removesuffix("_template")
    return template.with_name(f"{stem}HeldOut_template.nii.gz")


def write_held_out(
    writer: Writer,
    path: Path,
    candidates: Mapping[str, CandidateMaps],
    like: Image,
    mask: Path | None,
) -> None:
    """Save the group's mean of its held-out maps, if it has any, on the grid of `like`."""
    writer.discard(path)
    everyone, covered = {}, np.zeros(like.grid.shape, dtype=bool)
    for label, maps in candidates.items():
        try:
            if own := maps.held_out(like):
                covered |= _features(own, list(own)).coverage(like)
                everyone[label] = own
        except AppError as error:  # that participant's own job fails, and the others go on
            warn(f"The mean of the held-out maps leaves out sub-{label}: {error}")
    if mask:
        covered &= like.grid.volume(read_mask(mask, like))
    if len(everyone) < 2 or not covered.any():
        return
    names = _evenly_spaced(sorted({name for own in everyone.values() for name in own}))
    features = {label: _features(own, names) for label, own in everyone.items()}
    members = ((label, each.read(like, covered)[0]) for label, each in features.items())
    about = {"Sources": [file.uri for each in features.values() for file in each.files]}
    write_mean(writer, path, names, members, like.grid, covered, about)


def save_held_out(
    path: Path, candidates: Mapping[str, CandidateMaps], mask: Path | None, context: Context
) -> None:
    """Do `write_held_out` as a job of its own."""
    if not context.running.dry_run:
        like = open_image(next(iter(candidates.values())).targets[0].effect.path)
        with writing(context.root) as writer:
            write_held_out(writer, path, candidates, like, mask)


@dataclass(frozen=True)
class Assessment:
    """The `benefit` on `data` of one kind, held-out or cross-validated, with the maps' `names`."""

    benefit: Benefit
    data: str
    names: Sequence[str]

    @property
    def scores(self) -> BenefitScores:
        """The figures that the sidecars keep."""
        benefit, width = self.benefit, self.benefit.best_width
        scores = benefit.unaligned, benefit.smoothed[width], benefit.aligned
        kept = benefit.smoothed_variance_kept[width], benefit.variance_kept
        return BenefitScores(self.data, *scores, width, *kept)


def benefit_sidecar(assessment: Assessment | None) -> dict[str, Any]:
    """Give the sidecars' key, which is null if nothing could be scored."""
    if assessment is None:
        return {BENEFIT: None}
    return {BENEFIT: {**assessment.scores.for_sidecar(), "Maps": assessment.names}}


def log_benefit(assessment: Assessment | None) -> None:
    """Give the answer in the log."""
    inform(assessment.scores.verdict if assessment else NOT_KNOWN)


@dataclass(frozen=True)
class Predictor:
    """What predicts a participant's held-out maps. A plain image as the reference offers nothing.

    Attributes
    ----------
    path : Path or None
        The group's saved mean. It does not exist if nobody has held-out maps.
    partner : CandidateMaps or None
        The maps of the participant whom `--reference` names.
    """

    path: Path | None = None
    partner: CandidateMaps | None = None

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read."""
        if self.path:
            return self.path, sidecar_path(self.path)
        return self.partner.paths if self.partner else ()

    def _read(
        self, label: str, own: MapsByName, like: Image, region: Bools
    ) -> tuple[list[str], Floats, Floats] | None:
        """Give the contrasts' names, and the participant's and the others' (contrast, voxel)."""
        if self.partner:
            theirs = self.partner.held_out(like)
            names = _evenly_spaced(sorted(own.keys() & theirs.keys()))
            first, second = (_features(x, names).read(like, region)[0] for x in (own, theirs))
            return names, first, second
        if not (self.path and self.path.is_file()):
            return None
        saved = SavedMean.read(self.path, like)
        names, voxels = saved.sidecar["Features"], region | saved.mask
        values = _features(own, names).read(like, voxels)[0]
        mean, member = saved.for_participant(values, voxels)
        if member is None and label in saved.sidecar["Members"]:
            warn(
                f"{self.path.name} holds other maps of a sub-{label} than are selected now. They "
                "cannot be taken out, so it is not used to tell whether the alignment helped."
            )
            return None
        return names, values[:, region[voxels]], mean[:, region[voxels]]

    def assess(
        self,
        dependences: Sequence[Dependence],
        like: Image,
        region: Bools,
        to_template: Floats,
        to_participant: Floats,
    ) -> Assessment | None:
        """Score a transform's fields in the `region` (x, y, z). None without held-out maps."""
        if not (own := _independent(dependences)):
            return None
        found = self._read(dependences[0].target.participant, own, like, region)
        if found is None:
            return None
        names, maps, others = found
        try:
            benefit = held_out_benefit(
                maps, others, to_template, to_participant, region, like.grid.affine
            )
        except MethodError:  # no map has a pattern in both
            return None
        shared = (np.isfinite(maps) & np.isfinite(others)).any(axis=1)
        return Assessment(benefit, HELD_OUT, [names[i] for i in np.flatnonzero(shared)])


def find_predictor(
    study: Study, source: MapSet, reference: Reference, fitted_runs: FittedRuns | None = None
) -> Predictor:
    """Find the held-out maps of a `reference` that is a participant, or an image."""
    if reference.path:
        return Predictor(held_out_path(reference.path))
    (label,) = reference.participants
    return Predictor(partner=find_candidates(study, source, fitted_runs).get(label))
