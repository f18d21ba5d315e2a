"""Everyday commands on a whole brain, beside bare decompression and nilearn, as whole processes.

python benchmarks/commands.py [--without-nilearn]
"""

import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import workload
from workload import (
    BOLDALIGN,
    CONDITIONS,
    TR,
    WORK,
    Cost,
    bold_files,
    measure,
    whole_brain,
)

AFNI = [sys.executable, "-c", "import sys, bidsapp.afni.main as m; sys.exit(m.main())"]
OUTPUT = WORK / "commands"
ROUNDS = 5


def nilearn_job(root: Path, output: Path) -> None:
    """The same model, and the same five maps for each condition."""
    from nilearn.glm.first_level import FirstLevelModel

    folder = root / "sub-01" / "func"
    model = FirstLevelModel(
        t_r=TR,
        hrf_model="spm",
        noise_model="ar1",
        drift_model="polynomial",
        drift_order=3,
        mask_img=min(folder.glob("*_mask.nii.gz")),
        n_jobs=2,
    )
    events, confounds = (sorted(folder.glob(f"*_{x}.tsv")) for x in ("events", "timeseries"))
    model.fit(bold_files(root), events, confounds)
    output.mkdir(parents=True, exist_ok=True)
    for name in CONDITIONS:
        for kind, image in model.compute_contrast([name] * 2, output_type="all").items():
            image.to_filename(output / f"{name}_{kind}.nii.gz")


def commands(root: Path) -> dict[str, tuple[list[object], float | None]]:
    """Give each command, and the most that it should take as a multiple of the decompression."""
    glm = [*BOLDALIGN, root, OUTPUT, "participant", "--nprocs", 2]
    first, second = bold_files(root)
    pair = ["-inset1", first, "-inset2", second, "-Qprefix", OUTPUT / "synchronised.nii"]
    return {
        "decompression": ([sys.executable, workload.__file__, "decompress", first, second], None),
        # What any program must do that needs both runs whole, as 3dBrainSync does.
        "held in memory": ([sys.executable, workload.__file__, "hold", first, second], None),
        "ols": ([*glm, "--no-report", "--noise", "ols"], 1.35),
        "default": ([*glm, "--no-report"], 2.2),
        "arma": ([*glm, "--no-report", "--noise", "arma"], 2.2),
        "readme": ([*glm, "--smoothing", 6, "--contrast", "aVsB=a -b"], 3.0),
        "3dBrainSync": ([*AFNI, "3dBrainSync", *pair, "-quiet"], 1.8),
    }


def afresh(command: list[object]) -> Cost:
    """Measure a command that finds no earlier results."""
    shutil.rmtree(OUTPUT, ignore_errors=True)
    OUTPUT.mkdir()
    return measure(command)


def quickest(costs: list[Cost]) -> Cost:
    """Give the quickest round, with the most memory that any round took."""
    return replace(min(costs, key=lambda x: x.seconds), megabytes=max(x.megabytes for x in costs))


def main() -> bool:
    os.environ["OMP_NUM_THREADS"] = "2"  # AFNI's commands take their threads from it
    root = whole_brain()
    timed = commands(root)
    # In turn, so that a change in the machine's speed touches all alike.
    rounds = [{name: afresh(words) for name, (words, _) in timed.items()} for _ in range(ROUNDS)]
    best = {name: quickest([each[name] for each in rounds]) for name in timed}
    if "--without-nilearn" not in sys.argv:
        best["nilearn ar1"] = afresh([sys.executable, __file__, "nilearn", root, OUTPUT])

    print(f"{'':15}{'seconds':>8}{'kernel':>8}{'MB':>8}{'units':>8}{'target':>8}")
    met = True
    for name, cost in best.items():
        units = cost.seconds / best["decompression"].seconds
        target = timed[name][1] if name in timed else None
        figures = f"{cost.seconds:8.2f}{cost.kernel:8.2f}{cost.megabytes:8.0f}{units:8.2f}"
        print(f"{name:15}{figures}{target or '':>8}")
        met &= not target or units <= target
    shutil.rmtree(OUTPUT)
    return met


if __name__ == "__main__":
    if sys.argv[1:2] == ["nilearn"]:
        nilearn_job(Path(sys.argv[2]), Path(sys.argv[3]))
    elif not main():
        sys.exit("A target is missed.")
