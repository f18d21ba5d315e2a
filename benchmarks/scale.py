"""How the participant stages' cost grows with the study, and with one person's data.

python benchmarks/scale.py [people] [glm] [connectome] [decode]
"""

import json
import shutil
import sys
from pathlib import Path

from workload import BOLDALIGN, WORK, Cost, measure, whole_brain

FLAGS = ["participant", "--nprocs", 2, "--no-report"]
ATLAS = WORK / "atlas-bench_dseg.nii.gz"


def linked(root: Path, files: list[Path], renames: list[tuple[str, str]]) -> Path:
    """Make a dataset of links to the same files under other names."""
    shutil.rmtree(root, ignore_errors=True)
    for old, new in renames:
        for file in (file for file in files if old in file.name):
            name = file.name.replace(old, new)
            link = root / name.partition("_")[0] / "func" / name
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file.resolve())
    about = {"Name": "benchmark", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))
    return root


def cost(root: Path, *flags: object, repeats: int = 1) -> Cost:
    shutil.rmtree(WORK / "scale-out", ignore_errors=True)
    return measure([*BOLDALIGN, root, WORK / "scale-out", *FLAGS, "--redo", *flags], repeats)


def people() -> None:
    """Copies of one of the demo's participants."""
    demo = WORK / "demo"
    make = "import sys; from bidsapp.demo import main; sys.exit(main())"
    measure([sys.executable, "-c", make, demo, "--data-only"])
    files = [
        *demo.glob("preproc/sub-01/func/*objects*"),
        *demo.glob("raw/sub-01/func/*_events.tsv"),
    ]
    studies = {
        count: linked(
            WORK / f"people-{count}", files, [("sub-01", f"sub-{i:04d}") for i in range(count)]
        )
        for count in (10, 30, 100, 1000)
    }
    one = {
        n: cost(studies[n], "--participant-label", "0005", "--dry-run", repeats=7)
        for n in (10, 1000)
    }
    for count, each in one.items():
        print(f"starting one of {count}: {each.seconds:.2f} s")
    print(f"ratio: {one[1000].seconds / one[10].seconds:.2f}")
    for count in (10, 30, 100):
        each = cost(studies[count])
        print(f"all of {count}: {each.seconds:.1f} s, {each.seconds / count:.3f} s for each")


def runs(*flags: object) -> None:
    """The whole-brain participant, with ten times the runs."""
    files = list(whole_brain().glob("sub-01/func/*"))
    for count in (2, 20):
        names = [(f"run-{1 + i % 2}", f"run-{i + 1}") for i in range(count)]
        each = cost(linked(WORK / f"runs-{count}", files, names), *flags)
        print(f"{count} runs: {each.seconds:.1f} s, {each.megabytes:.0f} MB")


def make_atlas() -> None:
    """Cut the brain into 400 parcels of equal size."""
    import nibabel as nb
    import numpy as np

    mask = nb.load(min(whole_brain().glob("sub-01/func/*_mask.nii.gz")))
    labels = np.asarray(mask.dataobj, dtype=np.int16)
    labels[labels > 0] = np.linspace(1, 401, labels.sum(), endpoint=False)
    nb.Nifti1Image(labels, mask.affine).to_filename(ATLAS)


def connectome() -> None:
    measure([sys.executable, __file__, "atlas"])
    runs("--stages", "connectome", "--atlas", ATLAS)


if __name__ == "__main__":
    parts = {
        "people": people,
        "glm": runs,
        "connectome": connectome,
        "decode": lambda: runs("--stages", "decode", "--noise", "ols"),
    }
    for part in sys.argv[1:] or parts:
        (parts | {"atlas": make_atlas})[part]()
