"""Compare the affine model's two templates on held-out runs of the cerebellar study.

    python -m benchmarks.registration.templates DATA/mdtb-cerebellum

Each participant is fitted on one session, in a sphere about each of three contrasts' peaks. The
score is the correlation of their untouched map of the other session with the others' registered
mean, carried back to them. To save time, a fit is the posterior's mode, and nothing is sampled.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.real_noise.registration import CONDITIONS, around_peak, filled, load, mean
from bidsapp.methods.registration import Settings, build_template
from bidsapp.methods.registration._geometry import to_matrix
from bidsapp.methods.registration._matching import LEAST_Z, choose_posterior, match_z
from bidsapp.methods.registration._pair import make_frame, make_pair
from bidsapp.methods.registration._photometry import within
from bidsapp.methods.registration._surface import spline_surface
from bidsapp.methods.warp import MeanTemplate

SETTINGS, IDENTITY = Settings(), np.eye(4)


def mode(
    reference: np.ndarray, own: np.ndarray, region: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    frame = make_frame(region, affine, SETTINGS.max_shift)
    pair = make_pair(reference, own, frame, spline_surface)
    posterior = choose_posterior(pair, IDENTITY, SETTINGS)
    matrix = to_matrix(posterior.mode, 3)
    z = match_z(posterior, posterior.agreement(posterior.mode[None])[0, 0])
    return frame.to_world(matrix if z >= LEAST_Z and within(matrix, SETTINGS) else IDENTITY)


def scores(
    held_out: np.ndarray, transforms: list[np.ndarray], region: np.ndarray, affine: np.ndarray
) -> list[float]:
    def moved(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        in_voxels = np.linalg.inv(affine) @ matrix @ affine
        return ndimage.affine_transform(values, in_voxels, order=1, mode="nearest")

    registered = np.array([moved(*x) for x in zip(held_out, transforms, strict=True)])
    others = registered.sum(axis=0) - registered
    return [
        np.corrcoef(moved(others[i], np.linalg.inv(matrix))[region], held_out[i][region])[0, 1]
        for i, matrix in enumerate(transforms)
    ]


def main(folder: Path) -> None:
    results: dict[str, list[float]] = {"none": [], "iterated": [], "mean": []}
    for name in CONDITIONS:
        (first, affine), (second, _) = (
            load(folder, f"sub-*/ses-{half}/func/*_contrast-{name}_*.nii.gz") for half in (1, 2)
        )
        grid = around_peak(mean(first), affine) & np.isfinite(second).all(axis=0), affine
        group = MeanTemplate.of(first.reshape(len(first), 1, -1))
        fits: dict[str, list[np.ndarray]] = {key: [] for key in results}
        for i, own in enumerate(first):
            iterated = build_template(np.delete(first, i, axis=0), *grid, SETTINGS, anchor=own)
            fits["none"].append(IDENTITY)
            fits["iterated"].append(mode(iterated, own, *grid))
            fits["mean"].append(mode(group.without(own.ravel()).reshape(own.shape), own, *grid))
        for key, transforms in fits.items():
            results[key] += scores(np.array([filled(x) for x in second]), transforms, *grid)
    for key, values in results.items():
        print(f"{key}: {np.mean(values):.3f}")
    gain = np.subtract(results["mean"], results["iterated"])
    print(
        f"mean less iterated: {gain.mean():.3f} (SE {gain.std(ddof=1) / len(gain) ** 0.5:.3f}, "
        f"median {np.median(gain):.3f}); above 0 in {(gain > 0).sum()} of {len(gain)}"
    )
    print("the least and greatest:", np.sort(gain)[[0, 1, -2, -1]].round(3))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
