"""How the participant stages' cost grows with the study, and with one person's data.

python benchmarks/scale.py [people] [glm] [decode] [connectome] [trials] [model]

All but the first run a participant of 20 runs under --mem 2G. The exit code is 1 if one exceeds it,
or if 20 runs take much more than ten times as long as 2.
"""

import json
import shutil
import sys
from pathlib import Path

from workload import BOLDALIGN, CONDITIONS, MOTION, WORK, Cost, measure, whole_brain

FLAGS = ["participant", "--nprocs", 2]
PROMISE = 2 * 2**30 / 1e6  # MB
MOST_GROWTH = 12  # linear growth is 10, and timings vary by a fifth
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


def cost(root: Path, *flags: object, repeats: int = 1, report: bool = False) -> Cost:
    flags += () if report else ("--no-report",)
    shutil.rmtree(WORK / "scale-out", ignore_errors=True)
    return measure([*BOLDALIGN, root, WORK / "scale-out", *FLAGS, "--redo", *flags], repeats)


def people() -> None:
    """Copies of one of the demo's participants."""
    demo = WORK / "demo"
    make = "import sys; from bidsapp.demo import main; sys.exit(main())"
    measure([sys.executable, "-c", make, demo, "--data-only", "--voxel-size", 7])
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


def runs(count: int, memory: str, *flags: object, report: bool = False) -> Cost:
    """The whole-brain participant, with links in place of further runs."""
    files = list(whole_brain().glob("sub-01/func/*"))
    names = [(f"run-{1 + i % 2}", f"run-{i + 1}") for i in range(count)]
    root = linked(WORK / f"runs-{count}", files, names)
    each = cost(root, "--mem", memory, "--work-dir", WORK, *flags, report=report)
    command = " ".join(map(str, [*flags, "--mem", memory, *["with the report"] * report]))
    print(f"{count} runs, {command}: {each.seconds:.1f} s, {each.megabytes:.0f} MB", flush=True)
    if memory == "2G" and each.megabytes > PROMISE:
        raise SystemExit("That is more than --mem allows.")
    return each


def growth(stage: str, *flags: object) -> None:
    """Time 2 runs and 20, and 20 again where they do not fit into the memory."""
    few, many = (runs(count, "8G", "--stages", stage, *flags) for count in (2, 20))
    print(f"20 runs / 2 runs: {many.seconds / few.seconds:.1f}")
    if many.seconds > MOST_GROWTH * few.seconds:
        raise SystemExit("That is more than linear.")
    tight = runs(20, "2G", "--stages", stage, *flags)
    print(f"--mem 2G / --mem 8G: {tight.seconds / many.seconds:.2f}")
    runs(20, "2G", "--stages", stage, *flags, "--smoothing", 6, report=True)


def model() -> None:
    """A BIDS Stats Models file, whose Run node has a job for each run."""
    names = [f"trial_type.{name}" for name in CONDITIONS]
    steps = [{"Name": "Factor", "Input": ["trial_type"]}, {"Name": "Convolve", "Input": names}]
    node = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": steps},
        "Model": {"Type": "glm", "X": [*names, *MOTION, 1]},
        "DummyContrasts": {"Contrasts": names, "Test": "t"},
    }
    path = WORK / "model-bench_smdl.json"
    path.write_text(json.dumps({"Name": "bench", "BIDSModelVersion": "1.0.0", "Nodes": [node]}))
    runs(20, "2G", "--model", path)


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
    for count in (2, 20):
        runs(count, "2G", "--stages", "connectome", "--atlas", ATLAS)


if __name__ == "__main__":
    parts = {
        "people": people,
        "glm": lambda: growth("glm"),
        "decode": lambda: growth("decode"),
        "connectome": connectome,
        "trials": lambda: runs(20, "2G", "--single-trials", "lss", "im"),
        "model": model,
    }
    for part in sys.argv[1:] or parts:
        (parts | {"atlas": make_atlas})[part]()
