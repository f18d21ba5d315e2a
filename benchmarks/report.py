"""What the report adds to a whole-brain participant with four contrasts, as whole processes.

python benchmarks/report.py              a volume at 2 mm
python benchmarks/report.py LEFT RIGHT   CIFTI on these midthickness surfaces, as for --mesh
"""

import shutil
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
from workload import BOLDALIGN, TR, VOLUMES, WORK, bold_files, decompression, measure, whole_brain

MOST_SECONDS, MOST_MEGABYTES = 5, 10
OUTPUT = WORK / "report"


def greyordinates(volumes: Path, meshes: list[str]) -> Path:
    """Make a participant with the same events, and noise at every vertex and in 32,000 voxels."""
    root = WORK / "greyordinates"
    shutil.copytree(volumes, root, ignore=shutil.ignore_patterns("*_space-*"), dirs_exist_ok=True)
    box = nb.affines.from_matvec(2 * np.eye(3), [-40, -60, -20])
    axis = nb.cifti2.BrainModelAxis.from_mask(np.ones((40, 40, 20)), "ThalamusLeft", box)
    for name, mesh in zip(("CortexLeft", "CortexRight"), meshes, strict=True):
        axis += axis.from_mask(np.ones(len(nb.load(mesh).agg_data("pointset"))), name)
    for run in (1, 2):
        series = np.random.default_rng(run).normal(1000, 8, (VOLUMES, len(axis))).astype("f4")
        image = nb.Cifti2Image(series, (nb.cifti2.SeriesAxis(0, TR, VOLUMES), axis))
        name = f"sub-01_task-bench_run-{run}_space-fsLR_den-91k_bold.dtseries.nii"
        image.to_filename(root / "sub-01" / "func" / name)
    (root / "task-bench_bold.json").write_text(f'{{"RepetitionTime": {TR}}}')
    return root


def fit(root: Path, *flags: str) -> tuple[float, float]:
    """Give the seconds on the clock, and those of the processor."""
    shutil.rmtree(OUTPUT, ignore_errors=True)
    command = [*BOLDALIGN, root, OUTPUT, "participant", "--smoothing", 6, "--nprocs", 2, *flags]
    cost = measure(command)
    return cost.seconds, cost.processor


def main() -> bool:
    root, flags = whole_brain(), []
    unit = decompression(bold_files(root)).seconds
    if meshes := sys.argv[1:]:
        root, flags = greyordinates(root, meshes), ["--mesh", *meshes]
    # In turn, so that a change in the machine's speed touches both alike.
    rounds = [(*fit(root, *flags, "--no-report"), *fit(root, *flags)) for _ in range(3)]
    bare, bare_processor, full, full_processor = map(min, zip(*rounds, strict=True))
    megabytes = (OUTPUT / "sub-01.html").stat().st_size / 1e6
    print(f"decompression   {unit:6.2f} s")
    print(f"--no-report     {bare:6.2f} s, {bare_processor:6.2f} s of processor")
    print(f"with the report {full:6.2f} s, {full_processor:6.2f} s of processor")
    print(f"added: {full - bare:.2f} s (at most {MOST_SECONDS}), {(full - bare) / unit:.2f} units")
    print(f"page: {megabytes:.1f} MB (at most {MOST_MEGABYTES})")
    return full - bare <= MOST_SECONDS and megabytes <= MOST_MEGABYTES


if __name__ == "__main__" and not main():
    raise SystemExit("A limit is exceeded.")
