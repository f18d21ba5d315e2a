"""Registration in a region: planted shifts under real residuals, and real participants.

Fits are costly, and coverage is counted over every axis of each. So the planted recipes take a
share of `repeats`. The paper's posterior is slower still: it takes one pair of lambdas, and every
third of the planted cases.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nb
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, stats

from benchmarks.real_noise.rows import Row, Score
from bidsapp.methods.registration import Settings, build_template, make_resampler, register

BEFORE = Settings(posterior="calibrated", lambda_transform=(1,), lambda_intensity=(1,))
AFTER = Settings()
SHIFT = 4.0  # the deviation of a planted shift along each axis, in mm
PEAK, SLICE = np.array([7.0, 24.0, 54.0]), 23  # of the group's t in wager2008-maps
CONDITIONS = ("FingerSeq", "ToM", "VerbGen")  # motor, social and language, in mdtb-cerebellum


@dataclass(frozen=True)
class Planted:
    """`floating` is `signal`, moved by a random shift, plus `residual`."""

    reference: np.ndarray
    signal: np.ndarray
    residual: np.ndarray
    region: np.ndarray
    affine: np.ndarray


def load(folder: Path, pattern: str) -> tuple[np.ndarray, np.ndarray]:
    images = [nb.load(path) for path in sorted(folder.glob(pattern))]
    return np.array([image.get_fdata() for image in images]), images[0].affine


def mean(maps: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # some voxels have nobody
        return np.nanmean(maps, axis=0)


def filled(values: np.ndarray) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(np.isnan(values), return_indices=True)[1]
    return values[tuple(nearest)]


def sphere(
    shape: tuple[int, ...], affine: np.ndarray, centre: np.ndarray, radius: float
) -> np.ndarray:
    points = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return np.linalg.norm(points - centre, axis=-1) <= radius


def around_peak(group: np.ndarray, affine: np.ndarray, radius: float = 18) -> np.ndarray:
    smooth = ndimage.gaussian_filter(np.nan_to_num(group), 2)
    peak = apply_affine(affine, np.unravel_index(smooth.argmax(), group.shape))
    return sphere(group.shape, affine, peak, radius) & np.isfinite(group)


def displacement(
    transform: np.ndarray, region: np.ndarray, affine: np.ndarray, shift: np.ndarray | float = 0.0
) -> float:
    """The mean distance of the region's voxels from where `shift` would put them."""
    points = apply_affine(affine, np.argwhere(region))
    return float(np.linalg.norm(apply_affine(transform, points) - points - shift, axis=1).mean())


def wager_planes(data: Path, count: int, rng: np.random.Generator) -> Iterator[Planted]:
    """The group's mean in the paper's box, with a participant's residual from another slice."""
    maps, affine = load(data / "wager2008-maps", "sub-*/func/*_statmap.nii.gz")
    group, region = mean(maps), np.zeros(maps.shape[1:3], dtype=bool)
    region[14:29, 34:47] = True
    plane, flat = group[..., SLICE], affine[np.ix_([0, 1, 3], [0, 1, 3])]
    for i in range(count):
        residual = (maps[i % len(maps)] - group)[..., rng.integers(10, 21)]
        yield Planted(plane, plane, residual, region, flat)


def wager_volumes(data: Path, count: int, rng: np.random.Generator) -> Iterator[Planted]:
    """The same in a sphere, with the residual raised by 6 to 11 slices."""
    maps, affine = load(data / "wager2008-maps", "sub-*/func/*_statmap.nii.gz")
    group = mean(maps)
    region = sphere(group.shape, affine, PEAK, 24)
    for i in range(count):
        residual = np.roll(maps[i % len(maps)] - group, rng.integers(6, 12), axis=2)
        yield Planted(group, group, residual, region, affine)


def cerebellar_volumes(data: Path, count: int, rng: np.random.Generator) -> Iterator[Planted]:
    """One half's mean is the reference, and the other's is shifted: they share no noise."""
    folder = data / "mdtb-cerebellum"
    paths = sorted(folder.glob("sub-*/ses-1/func/*_statmap.nii.gz"))
    names = sorted({path.name.split("contrast-")[1].split("_")[0] for path in paths})
    for i in range(count):
        name, other = rng.choice(names, 2, replace=False)
        (first, affine), (second, _), (others, _) = (
            load(folder, f"sub-*/ses-{half}/func/*_contrast-{contrast}_*statmap.nii.gz")
            for half, contrast in ((1, name), (2, name), (2, other))
        )
        residual, reference = others[i % len(others)] - mean(others), mean(first)
        yield Planted(reference, mean(second), residual, around_peak(reference, affine), affine)


def planted(name: str, cases: Iterator[Planted], rng: np.random.Generator) -> Iterator[Row]:
    unregistered = []
    errors: dict[Settings, list[float]] = {BEFORE: [], AFTER: []}
    hits: dict[Settings, list[float]] = {BEFORE: [], AFTER: []}
    for i, case in enumerate(cases):
        shift = rng.normal(0, SHIFT, case.region.ndim)
        steps = np.linalg.solve(case.affine[:-1, :-1], shift)
        floating = ndimage.shift(filled(case.signal), steps, mode="nearest") + case.residual
        grid = case.region, case.affine
        unregistered.append(np.linalg.norm(shift))
        for settings in (AFTER,) if i % 3 else (BEFORE, AFTER):
            fit = register(case.reference, floating, *grid, settings)
            low, high = fit.interval()[:, : len(shift)]
            errors[settings].append(displacement(fit.transform, *grid, shift))
            hits[settings].append(np.mean((low < shift) & (shift < high)))
    none, (before, after) = np.mean(unregistered), map(np.mean, errors.values())
    coverage = [np.mean(x) for x in hits.values()]
    yield Score(
        f"{name}, {len(unregistered)} fits: mean error",
        f"{before:.1f} mm",
        f"{after:.1f} mm",
        f"well below {none:.1f} mm, the error with no registration",
        after < 0.8 * none,
    )
    yield Score(
        "Coverage of those shifts' 95% intervals",
        *(f"{x:.0%}" for x in coverage),
        "90% or more",
        coverage[1] >= 0.9,
    )


def unrelated(data: Path, count: int, rng: np.random.Generator) -> Row:
    """A residual alone holds nothing to align."""
    moves = []
    for case in wager_planes(data, count, rng):
        grid = case.region, case.affine
        fits = (register(case.reference, case.residual, *grid, each) for each in (BEFORE, AFTER))
        moves.append([displacement(fit.transform, *grid) for fit in fits])
    return Score(
        f"A residual alone, {count} fits: mean movement",
        *(f"{x:.1f} mm" for x in np.mean(moves, 0)),
    )


def everyone(data: Path) -> Iterator[Row]:
    """Register all 30 participants to their templates, in the slice through the peak."""
    maps, affine = load(data / "wager2008-maps", "sub-*/func/*_statmap.nii.gz")
    region = sphere(maps.shape[1:], affine, PEAK, 24)[..., SLICE]
    maps, grid = maps[..., SLICE], (region, affine[np.ix_([0, 1, 3], [0, 1, 3])])
    fits = []
    for i, own in enumerate(maps):
        template = build_template(np.delete(maps, i, axis=0), *grid, AFTER, anchor=own)
        fits.append(register(template, own, *grid, AFTER))
    movement = np.mean([displacement(fit.transform, *grid) for fit in fits])
    doubtful = sum(not fit.converged for fit in fits)
    yield Score("Wager's 30 participants: mean movement", "", f"{movement:.1f} mm")
    yield Score("Those whose fit is doubtful", "Left out", f"{doubtful}, kept at the identity")


def held_out(data: Path) -> Iterator[Row]:
    """Fit on one half of each participant's runs, and compare their other half with the others'."""
    scores: dict[str, list[float]] = {"none": [], "smoothing": [], "after": []}
    for name in CONDITIONS:
        (first, affine), (second, _) = (
            load(data / "mdtb-cerebellum", f"sub-*/ses-{half}/func/*_contrast-{name}_*.nii.gz")
            for half in (1, 2)
        )
        region = around_peak(mean(first), affine) & np.isfinite(second).all(axis=0)
        for i, own in enumerate(second):
            reference, others = (mean(np.delete(x, i, axis=0)) for x in (first, second))
            # The others' mean is moved, not the participant's map, whose noise stays as it is.
            predictions = {"none": others}
            predictions["smoothing"] = ndimage.gaussian_filter(filled(others), 6 / 2.355 / 3)
            fit = register(reference, first[i], region, affine, AFTER)
            back, present = np.linalg.inv(fit.transform), np.ones(region.shape, dtype=bool)
            moved = make_resampler(back, present, region, affine, fit.ranges[0])
            predictions["after"] = filled(moved.effect(filled(others)))
            for key, predicted in predictions.items():
                scores[key].append(stats.pearsonr(predicted[region], own[region]).statistic)
    none, smoothing, after = (np.mean(x) for x in scores.values())
    better = np.sum(np.array(scores["after"]) > np.array(scores["none"]) + 1e-6)
    worse = np.sum(np.array(scores["after"]) < np.array(scores["none"]) - 1e-6)
    yield Score(
        f"Cerebellum, {len(scores['none'])} fits: r with the others' mean on held-out runs",
        "",
        f"{after:.3f} ({better} better, {worse} worse)",
        f"above {none:.3f} with no registration, and {smoothing:.3f} with 6 mm smoothing",
        after > max(none, smoothing),
    )


def measure(data: Path, repeats: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    yield from planted("Wager, a slice", wager_planes(data, repeats * 3 // 10, rng), rng)
    yield from planted("Wager, a sphere", wager_volumes(data, repeats * 3 // 50, rng), rng)
    yield from planted("Cerebellum, a sphere", cerebellar_volumes(data, repeats // 20, rng), rng)
    yield unrelated(data, repeats * 3 // 50, rng)
    yield from everyone(data)
    yield from held_out(data)
