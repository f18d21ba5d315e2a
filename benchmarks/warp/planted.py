"""Recovery of planted fields, and the coverage of the posterior's intervals.

python benchmarks/warp/planted.py [--count 32]

The template is the mean of the cerebellar study's first half, in 14 conditions. A made-up
participant is the second half's mean, moved by a random field, plus noise. The real noise is the
difference of one participant's halves, which holds no displacement of its own, at the size of one
half's. Errors are of the field's length, and coverage is of each axis, over the mask.
"""

import argparse
import os
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from bidsapp.methods.warp import fit_warp

VOXEL = 3.0
# The planted field's standard deviation along each axis and its length, in mm, and the noise.
CASES = (
    (2.0, 9.0, "real"),
    (3.0, 15.0, "real"),
    (1.0, 9.0, "real"),
    (0.0, 9.0, "real"),
    (2.0, 9.0, "white"),
)


def load() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the maps (half, participant, condition, voxel), the mask and the affine."""
    folder = Path(os.environ["BOLDALIGN_TEST_DATA"]) / "mdtb-cerebellum"
    image = nb.load(next(folder.glob("*_mask.nii.gz")))
    mask = image.get_fdata() > 0
    maps = [
        [nb.load(path).get_fdata()[mask] for path in sorted(session.rglob("*.nii.gz"))[::2][:14]]
        for half in (1, 2)
        for session in sorted(folder.glob(f"sub-*/ses-{half}"))
    ]
    return np.reshape(maps, (2, -1, 14, mask.sum())), mask, image.affine


def random_field(
    mask: np.ndarray, sd: float, length: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw displacements (voxel, 3) in mm, whose correlation falls as the prior's does."""
    noise = rng.standard_normal((3, *np.add(mask.shape, 16)))
    smooth = ndimage.gaussian_filter(noise, length / 2**0.5 / VOXEL, axes=(1, 2, 3), mode="wrap")
    return sd / smooth.std() * smooth[:, 8:-8, 8:-8, 8:-8][:, mask].T


def moved(maps: np.ndarray, field: np.ndarray, mask: np.ndarray) -> np.ndarray:
    nearest = tuple(ndimage.distance_transform_edt(~mask, return_indices=True)[1])
    volumes = np.zeros((len(maps), *mask.shape))
    volumes[:, mask] = maps
    points = (np.argwhere(mask) + field / VOXEL).T
    return np.array([ndimage.map_coordinates(x[nearest], points, mode="nearest") for x in volumes])


def main(count: int) -> None:
    (first, second), mask, affine = load()
    template, signal = first.mean(axis=0), second.mean(axis=0)
    differences = (first - template - (second - signal)) / 2**0.5
    print(
        "| Planted SD, length (mm) | Noise | Error with no warp | Error | Posterior SD | Covered |"
    )
    print("|---|---|---|---|---|---|")
    rng = np.random.default_rng(1)
    for sd, length, kind in CASES:
        rows = []
        for i in range(count):
            noise = differences[i % len(differences)]
            if kind == "white":
                noise = noise.std() * rng.standard_normal(noise.shape)
            field = random_field(mask, sd, length, rng)
            warp = fit_warp(moved(signal, field, mask) + noise, template, mask, affine)
            error = warp.to_template[mask] - field
            squares = [(x**2).sum(axis=1).mean() for x in (field, error, warp.sd)]
            rows.append([*squares, np.mean(np.abs(error) < 1.96 * warp.sd)])
        *squares, covered = np.mean(rows, axis=0)
        sizes = " | ".join(f"{x**0.5:.1f} mm" for x in squares)
        print(f"| {sd:g}, {length:g} | {kind} | {sizes} | {covered:.0%} |", flush=True)
    # A participant may respond more in one half, so the noise's maps are also put out of order.
    unrelated = (rng.permutation(noise) for noise in differences)
    moves = [fit_warp(noise, template, mask, affine).to_template[mask] for noise in unrelated]
    print(f"\nNoise alone moves by {np.sqrt(3 * np.mean(np.square(moves))):.2f} mm (RMS).")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=32, help="fits in each row")
    main(parser.parse_args().count)
