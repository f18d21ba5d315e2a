"""Family-wise error of a group test after registration on independent runs of real participants.

python benchmarks/registration/stable.py [CONDITION ...]

Participants have stable patterns, which independent runs share. A null study takes each one's
residual from the group's mean in mdtb-cerebellum, with a random sign that is the same in all of
their maps. Transforms are estimated on the first half of the runs, and the second half is tested.
"""

import argparse
import os
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import ndimage
from simulation import coordinates

from bidsapp.methods.registration import Resampler, make_resampler, register

RADIUS, STUDIES, FLIPS, ALPHA = 18.0, 500, 199, 0.05
SIGNS = (1, -1)


def load(folder: Path, half: int, condition: str) -> tuple[np.ndarray, np.ndarray]:
    """Give a condition's maps (participant, x, y, z), NaN wherever one is, and their affine."""
    paths = sorted(folder.glob(f"sub-*/ses-{half}/func/*_contrast-{condition}_*.nii.gz"))
    images = [nb.load(path) for path in paths]
    maps = np.array([image.get_fdata() for image in images])
    return np.where(np.isfinite(maps).all(axis=0), maps, np.nan), images[0].affine


def around_peak(group: np.ndarray, affine: np.ndarray) -> np.ndarray:
    points = coordinates(group.shape, affine)
    smooth = ndimage.gaussian_filter(np.nan_to_num(group), 2)
    peak = points[np.unravel_index(smooth.argmax(), group.shape)]
    return (np.linalg.norm(points - peak, axis=-1) <= RADIUS) & np.isfinite(group)


def fit_both_signs(
    maps: np.ndarray, effect: float, region: np.ndarray, affine: np.ndarray
) -> list[list[Resampler]]:
    """Register `effect` times the group's mean, plus and minus each residual, to that mean."""
    group, resamplers = maps.mean(axis=0), []
    for own in maps:
        both = []
        for sign in SIGNS:
            fit = register(group, effect * group + sign * (own - group), region, affine)
            present = np.isfinite(own)
            both.append(make_resampler(fit.transform, present, region, affine, fit.ranges[1]))
        resamplers.append(both)
    return resamplers


def family_wise_error(maps: np.ndarray, resamplers: list[list[Resampler]] | None) -> float:
    """The share of null studies in which a two-sided sign-flip test finds any voxel."""
    residuals = maps - maps.mean(axis=0)
    tested = np.stack([sign * residuals for sign in SIGNS], axis=1)  # participant, sign, x, y, z
    for participant, both in enumerate(resamplers or []):
        for side, resampler in enumerate(both):
            tested[participant, side] = resampler.effect(tested[participant, side])
    tested = tested[..., np.isfinite(tested).all(axis=(0, 1))]

    rng, count, rejected = np.random.default_rng(0), len(maps), 0
    for _ in range(STUDIES):
        study = tested[np.arange(count), rng.integers(2, size=count)]
        study /= np.linalg.norm(study, axis=0)  # a voxel's t now rises with its sum
        observed = np.abs(study.sum(axis=0)).max()
        flipped = np.abs(rng.choice(SIGNS, (FLIPS, count)) @ study).max(axis=1)
        rejected += (1 + np.sum(flipped >= observed)) / (1 + FLIPS) <= ALPHA
    return rejected / STUDIES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conditions", nargs="*", default=["FingerSeq", "ToM"])
    folder = Path(os.environ["BOLDALIGN_TEST_DATA"]) / "mdtb-cerebellum"
    tasks = pd.read_csv(folder / "conditions.tsv", sep="\t", index_col=0)["task_name"]
    for condition in parser.parse_args().conditions:
        (first, affine), (second, _) = (load(folder, half, condition) for half in (1, 2))
        region = around_peak(first.mean(axis=0), affine)
        print(f"Estimated on {condition}, in {region.sum()} voxels. Tested:")
        plain = family_wise_error(np.where(region, second, np.nan), None)
        print(f"  its other runs, not registered: {plain:.1%}")
        # The tested contrast is null in every run, whereas a localizer has a real effect.
        same = family_wise_error(second, fit_both_signs(first, 0, region, affine))
        print(f"  its other runs: {same:.1%}")
        resamplers = fit_both_signs(first, 1, region, affine)
        rates = {
            other: family_wise_error(load(folder, 2, other)[0], resamplers)
            for other in tasks.index[tasks != tasks[condition]]
        }
        worst = max(rates, key=rates.get)
        print(
            f"  {len(rates)} conditions of other tasks: {np.mean(list(rates.values())):.1%} on "
            f"average, and at most {rates[worst]:.1%} ({worst})",
            flush=True,
        )


if __name__ == "__main__":
    main()
