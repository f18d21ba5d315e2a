"""Align participants on a film's first half, and score the alignment on its second half.

    python benchmarks/alignment_film.py DATA/sherlock-pmc

Everything is fitted through the command line, and read back from the displacement fields. The score
is the correlation over voxels between a participant's untouched volume and the others' aligned
mean, carried back to that participant; it is averaged over volumes. In the second row each
participant's fitted volumes are first shuffled in time, as if they were at rest, and synchronised.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from bidsapp.run import main as boldalign

WIDTHS = (3, 6, 9, 12)  # the smoothings to compare with, as FWHM in mm
FEWEST_VOXELS_PER_VOLUME = 2  # which sync needs


class Film:
    """The runs of a dataset that has one for each participant, all within one mask."""

    def __init__(self, root: Path) -> None:
        self.root, self.paths = root, sorted(root.glob("sub-*/func/*_bold.nii.gz"))
        image = nb.load(next(root.glob("sub-*/func/*_mask.nii.gz")))
        self.mask, self.affine = image.get_fdata() > 0, image.affine
        runs = np.array([nb.load(path).get_fdata()[self.mask].T for path in self.paths])
        self.half = runs.shape[1] // 2
        self.held_out = runs[:, self.half :] - runs[:, self.half :].mean(axis=1, keepdims=True)

    def volumes(self, rows: np.ndarray) -> np.ndarray:
        """Put rows (time, voxel) on the grid. Beyond the mask, its nearest voxel stands in."""
        grid = np.zeros((*self.mask.shape, len(rows)))
        grid[self.mask] = rows.T
        nearest = ndimage.distance_transform_edt(~self.mask, return_indices=True)[1]
        return np.moveaxis(grid[tuple(nearest)], -1, 0)

    def moved(self, rows: np.ndarray, field: Path) -> np.ndarray:
        """Resample through an ITK field, which is in mm towards left, posterior and superior."""
        shifts = nb.load(field).get_fdata()[self.mask][:, 0] * [-1, -1, 1]
        places = np.argwhere(self.mask).T + np.linalg.solve(self.affine[:3, :3], shifts.T)
        return np.array(
            [
                ndimage.map_coordinates(x, places, order=1, mode="nearest")
                for x in self.volumes(rows)
            ]
        )

    def smoothed(self, rows: np.ndarray, width: float) -> np.ndarray:
        """Blur among the mask's voxels."""
        sd = width / np.sqrt(8 * np.log(2)) / nb.affines.voxel_sizes(self.affine)
        blurred = ndimage.gaussian_filter(self.volumes(rows) * self.mask, sd, axes=(1, 2, 3))
        return blurred[:, self.mask] / ndimage.gaussian_filter(1.0 * self.mask, sd)[self.mask]

    def scores(self, predictions: list[np.ndarray] | np.ndarray) -> np.ndarray:
        """Give each participant's score, from a prediction (time, voxel) of each."""
        a, b = (x - np.mean(x, axis=2, keepdims=True) for x in (self.held_out, predictions))
        return ((a * b).sum(2) / np.sqrt((a * a).sum(2) * (b * b).sum(2))).mean(axis=1)

    def aligned_scores(self, out: Path) -> np.ndarray:
        """Score the fields in the output folder `out`."""
        forward, backward = (
            sorted(out.glob(f"sub-*/func/*_from-{start}_*_xfm.nii.gz"))
            for start in ("individual", "reference")
        )
        aligned = np.array([self.moved(*x) for x in zip(self.held_out, forward, strict=True)])
        others = aligned.sum(axis=0) - aligned
        return self.scores([self.moved(*x) for x in zip(others, backward, strict=True)])

    def write_shuffled(self, root: Path, seed: int) -> None:
        """Copy the dataset with the first half alone, in an order of each participant's own."""
        shutil.copytree(self.root, root, ignore=shutil.ignore_patterns("*_bold.nii.gz", "*events*"))
        rng = np.random.default_rng(seed)
        for path in self.paths:
            image, copy = nb.load(path), root / path.relative_to(self.root)
            copy.parent.chmod(0o755)
            values = image.get_fdata()[..., rng.permutation(self.half)]
            nb.Nifti1Image(values, image.affine, image.header).to_filename(copy)


def run(*words: object) -> None:
    if code := boldalign([*map(str, words), "--no-report", "--nprocs", "1"]):
        sys.exit(code)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="of the shuffling")
    arguments = parser.parse_args()
    film = Film(arguments.dataset)
    others = film.held_out.sum(axis=0) - film.held_out
    none = film.scores(others)
    smoothed = {width: film.scores([film.smoothed(x, width) for x in others]) for width in WIDTHS}
    width = max(smoothed, key=lambda each: smoothed[each].mean())
    rows = {"No alignment": none, f"The best smoothing, {width} mm": smoothed[width]}

    with tempfile.TemporaryDirectory() as folder:
        out, shuffled, synced = (Path(folder) / name for name in ("out", "shuffled", "synced"))
        run(film.root, out, "participant", "--stages", "register", "--volumes", f"0:{film.half}")
        rows[f"register on {film.half} volumes"] = film.aligned_scores(out)

        film.write_shuffled(shuffled, arguments.seed)
        count = min(film.half, film.mask.sum() // FEWEST_VOXELS_PER_VOLUME)
        run(shuffled, synced, "group", "--stages", "sync", "--volumes", f"0:{count}")
        run(shuffled, synced, "participant", "--stages", "register")
        rows[f"sync, then register, on {count} shuffled volumes"] = film.aligned_scores(synced)

    print("| Method | Score | Above no alignment | Above smoothing |\n|---|---|---|---|")
    for name, scores in rows.items():
        counts = (f"{(scores > x).sum()} of {len(x)}" for x in (none, smoothed[width]))
        print(f"| {name} | {scores.mean():.4f} | {' | '.join(counts)} |")


if __name__ == "__main__":
    main()
