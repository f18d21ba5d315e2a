"""Family-wise error of a group mean after functional alignment, by plain and mirrored sign flips.

A null study takes each participant's residuals from the group's mean in mdtb-cerebellum, with one
random sign for all of their maps. Transforms are fitted at the defaults on the first half of the
runs, and the second half is tested. Where the reference is fixed, both signs are fitted once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from benchmarks.real_noise.registration import around_peak, load
from benchmarks.real_noise.rows import MOST_FALSE_POSITIVES, Calibration, Rates, Row, Score
from bidsapp.methods.mirroring import mirror_maps
from bidsapp.methods.permutation import permutation_test
from bidsapp.methods.registration import make_resampler, register
from bidsapp.methods.warp import MeanTemplate, fit_warp, make_warp_resampler

CONDITIONS = ("ToM", "VerbGen")  # social and language
EFFECT = 0.3  # the share of the group's real mean that is planted for power
FLIPS, ALPHA, SIGNS = 99, 0.05, (1, -1)
RADIUS = 15  # of the affine model's sphere, in mm


@dataclass(frozen=True)
class Cerebellum:
    """The voxels of `mask`, where maps are fitted."""

    folder: Path
    mask: np.ndarray
    affine: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return apply_affine(self.affine, np.argwhere(self.mask))[:, 0]

    def read(self, half: int, names: Iterable[str]) -> np.ndarray:
        """Give the maps (participant, condition, voxel)."""
        patterns = (f"sub-*/ses-{half}/func/*_contrast-{name}_*.nii.gz" for name in names)
        return np.stack([load(self.folder, each)[0][:, self.mask] for each in patterns], axis=1)

    def warped(self, own: np.ndarray, reference: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """Give the `tested` maps as moved and as mirrored (version, map, voxel)."""
        mask, affine = self.mask, self.affine
        warp = fit_warp(own, reference, mask, affine)
        image = mirror_maps(own, reference, mask, affine)
        both = warp, fit_warp(image, reference, mask, affine, prior=warp.prior)
        resamplers = (make_warp_resampler(x.to_participant, mask, mask, affine) for x in both)
        return np.array([resampler.apply(tested) for resampler in resamplers])

    def volume(self, values: np.ndarray) -> np.ndarray:
        volume = np.full(self.mask.shape, np.nan)
        volume[self.mask] = values
        return volume

    def registered(self, own: np.ndarray, reference: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """The same by the affine model, for one fitted map (voxel,)."""
        region, both = around_peak(self.volume(reference), self.affine, RADIUS), []
        for maps in (own, mirror_maps(own, reference, self.mask, self.affine)):
            fit = register(self.volume(reference), self.volume(maps), region, self.affine)
            resampler = make_resampler(fit.transform, self.mask, region, self.affine, fit.ranges[1])
            both.append([resampler.effect(self.volume(each))[self.mask] for each in tested])
        return np.array(both)


def split(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the group's mean, and each participant's residuals."""
    return maps.mean(axis=0), maps - maps.mean(axis=0)


def rejections(studies: Iterable[np.ndarray], voxels: np.ndarray | None) -> np.ndarray:
    """Test studies (participant, version, voxel). Give (study, plain or mirrored, correction)."""
    found = []
    for seed, study in enumerate(studies):
        design, settings = np.ones((len(study), 1)), {"permutations": FLIPS, "seed": seed}
        test = partial(permutation_test, study[:, 0], design, [1], voxels=voxels, **settings)
        tests = test(), test(mirrored=study[:, 1])
        found.append([[np.nanmin(p) <= ALPHA for p in each.p.values()] for each in tests])
    return np.array(found)


def rows(name: str, null: np.ndarray, planted: np.ndarray) -> Iterator[Row]:
    errors, power = null.mean(axis=0), planted.mean(axis=0)
    yield Calibration(name, len(null), *map(Rates, errors[:, 0], power[:, 0]))
    plain, mirrored = (", ".join(f"{x:.1%}" for x in each[1:]) for each in errors)
    holds = errors[1].max() <= MOST_FALSE_POSITIVES
    yield Score(f"{name}: cluster size, mass and TFCE", plain, mirrored, "7% or less", holds)


def to_others_mean(data: Cerebellum, fitted: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """Warp everyone to the others' mean. Give (tested map, participant, version, voxel)."""
    template = MeanTemplate.of(fitted)
    moved = [data.warped(x, template.without(x), y) for x, y in zip(fitted, tested, strict=True)]
    return np.moveaxis(moved, 2, 0)


def other_tasks(data: Cerebellum, repeats: int, rng: np.random.Generator) -> Iterator[Row]:
    """Each draw of signs needs its own fits, and so serves all the conditions that are held out."""
    conditions = pd.read_table(data.folder / "conditions.tsv")
    is_fitted = conditions.task_num % 2 == 0
    mean, residuals = split(data.read(1, conditions.contrast[is_fitted]))
    held_out = data.read(2, conditions.contrast[~is_fitted])
    effect, noise = split(held_out - held_out.mean(axis=1, keepdims=True))
    null, planted = [], []
    while len(null) < repeats:
        signs = rng.choice([-1, 1], (len(noise), 1, 1))
        tested = np.concatenate([signs * noise, EFFECT * effect + signs * noise], axis=1)
        moved = to_others_mean(data, mean + signs * residuals, tested)
        null += list(moved[: len(effect)])
        planted += list(moved[len(effect) :])
    name = f"Warp, on {len(mean)} maps of other tasks, to the others' mean"
    yield from rows(name, rejections(null, np.argwhere(data.mask)), rejections(planted, None))


def drawn(moved: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Make studies of `moved` (participant, sign, ...), by choosing each participant's sign."""
    return [moved[np.arange(len(moved)), rng.integers(2, size=len(moved))] for _ in range(count)]


def same_contrast(
    data: Cerebellum, left_is_real: bool, repeats: int, rng: np.random.Generator
) -> Iterator[Row]:
    """Warp on the tested contrast's other half, to a fixed reference."""
    real = (data.x < 0) & left_is_real
    is_tested = data.x > 9 if left_is_real else np.ones_like(real)
    null: list[np.ndarray] = []
    planted: list[np.ndarray] = []
    for name in CONDITIONS:
        (mean, first), (effect, second) = (split(data.read(half, [name])) for half in (1, 2))
        reference = mean
        if left_is_real:  # another sample's mean, with noise from an unrelated condition
            others = split(data.read(1, ["SpatialNavigation"]))[1]
            reference = real * mean + (rng.choice([-1, 1], (len(others), 1, 1)) * others).mean(0)
        for size, studies in ((0.0, null), (EFFECT, planted)):
            share = np.where(real, 1.0, size)
            moved = [
                [
                    data.warped(share * mean + s * x, reference, share * effect + s * y)
                    for s in SIGNS
                ]
                for x, y in zip(first, second, strict=True)
            ]
            count = -(-repeats // len(CONDITIONS))
            studies += drawn(np.array(moved)[:, :, :, 0, is_tested], count, rng)
    name = "Warp, on other runs, to a fixed reference" + ", real on the left" * left_is_real
    voxels = np.argwhere(data.mask)[is_tested]
    yield from rows(name, rejections(null, voxels), rejections(planted, None))


def affine_model(data: Cerebellum, repeats: int, rng: np.random.Generator) -> Iterator[Row]:
    """Its fits are slow, so there is one condition, and only the tested half gets an effect."""
    (mean, first), (effect, second) = (split(data.read(x, CONDITIONS[:1])[:, 0]) for x in (1, 2))
    fits = [
        [data.registered(s * x, mean, np.array([s * y, EFFECT * effect + s * y])) for s in SIGNS]
        for x, y in zip(first, second, strict=True)
    ]
    inside = np.isfinite(fits).any(axis=(0, 1, 2, 3))
    null, planted = (drawn(x, repeats, rng) for x in np.moveaxis(fits, 3, 0)[..., inside])
    name, voxels = "Affine, on other runs, to a fixed reference", np.argwhere(data.mask)[inside]
    yield from rows(name, rejections(null, voxels), rejections(planted, None))


def own_template(data: Cerebellum, repeats: int, rng: np.random.Generator) -> Row:
    """The design that mirrored maps do not make valid. Every study needs its own fits."""
    real, is_tested, studies = data.x < 0, data.x > 9, []
    halves = [[split(data.read(half, [name])) for half in (1, 2)] for name in CONDITIONS]
    for i in range(repeats):
        (mean, first), (effect, second) = halves[i % len(halves)]
        signs = rng.choice([-1, 1], (len(first), 1, 1))
        moved = to_others_mean(data, real * mean + signs * first, real * effect + signs * second)
        studies.append(moved[0][..., is_tested])
    return Score(
        f"Warp, on other runs, to the others' mean, real on the left: voxels, {repeats} repeats",
        *(f"{x:.0%}" for x in rejections(studies, None).mean(axis=0)[:, 0]),
        "none: the test says that it is not valid",
    )


def cerebellum(data: Path) -> list[Cerebellum]:
    """Give the whole mask and, for speed, its upper back and the right half of that."""
    folder = data / "mdtb-cerebellum"
    image = nb.load(next(folder.glob("*_mask.nii.gz")))
    mask = image.get_fdata() > 0
    points = apply_affine(image.affine, np.moveaxis(np.indices(mask.shape), 0, -1))
    back = mask & (points[..., 1] < -62) & (points[..., 2] > -48)
    return [Cerebellum(folder, x, image.affine) for x in (mask, back, back & (points[..., 0] > 0))]


def measure(data: Path, repeats: int) -> Iterator[Row]:
    whole, back, right = cerebellum(data)
    streams = np.random.default_rng(0).spawn(5)
    yield from other_tasks(right, repeats, streams[0])
    yield from same_contrast(back, False, repeats, streams[1])
    yield from same_contrast(back, True, repeats, streams[2])
    yield from affine_model(whole, repeats, streams[3])
    yield own_template(back, max(repeats // 10, 1), streams[4])
