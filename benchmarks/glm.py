"""The glm stage on a whole brain, beside bare decompression and nilearn, as whole processes.

python benchmarks/glm.py [--without-nilearn]
"""

import shutil
import sys
from pathlib import Path

from workload import (
    BOLDALIGN,
    CONDITIONS,
    TR,
    WORK,
    Cost,
    bold_files,
    decompression,
    measure,
    whole_brain,
)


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


def ours(root: Path, noise: str) -> Cost:
    output = WORK / f"glm-{noise}"
    shutil.rmtree(output, ignore_errors=True)
    flags = ["--noise", noise, "--nprocs", 2, "--no-report"]
    return measure([*BOLDALIGN, root, output, "participant", *flags])


def main() -> None:
    root = whole_brain()
    rounds = [  # in turn, so that a change in the machine's speed touches all alike
        (decompression(bold_files(root), 1), *(ours(root, x) for x in ("ols", "arma", "spectral")))
        for _ in range(3)
    ]
    names = "decompression", "boldalign ols", "boldalign arma", "boldalign default"
    costs = {
        name: Cost(min(x.seconds for x in own), max(x.megabytes for x in own))
        for name, *own in zip(names, *rounds, strict=True)
    }
    if "--without-nilearn" not in sys.argv:
        costs["nilearn ar1"] = measure(
            [sys.executable, __file__, "nilearn", root, WORK / "nilearn"]
        )
    for name, cost in costs.items():
        print(f"{name:16}{cost.seconds:7.2f} s{cost.megabytes:7.0f} MB")
    for slow, quick in (("boldalign ols", "decompression"), ("nilearn ar1", "boldalign default")):
        if slow in costs:
            print(f"{slow} / {quick}: {costs[slow].seconds / costs[quick].seconds:.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["nilearn"]:
        nilearn_job(Path(sys.argv[2]), Path(sys.argv[3]))
    else:
        main()
