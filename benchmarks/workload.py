"""The whole-brain dataset that benchmarks share, and how a process is measured.

python benchmarks/workload.py decompress FILE...   only inflates the files, on 2 threads
python benchmarks/workload.py hold FILE...         also keeps all that it inflates in memory
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

WORK = Path(os.environ.get("BOLDALIGN_BENCHMARK_DIR", Path(__file__).parent / "work"))
BOLDALIGN = [sys.executable, "-m", "bidsapp"]
SHAPE, VOLUMES, TR = (97, 115, 97), 200, 2.0
CONDITIONS = ("a", "b", "c", "d")
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    processor: float = 0.0  # seconds, of all cores together
    kernel: float = 0.0  # the part of those that the operating system takes


def measure(command: list[object], repeats: int = 1, quiet: bool = False) -> Cost:
    """Run a whole process; give its least times and its greatest peak memory.

    A child starts out counted at its parent's size, so call this from a process that is small.
    """
    costs = []
    for _ in range(repeats):
        began = time.perf_counter()
        words, log = [str(word) for word in command], subprocess.DEVNULL if quiet else None
        process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit(f"{command} failed with exit code {process.returncode}")
        unit = 1 if sys.platform == "darwin" else 1024
        seconds, processor = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
        costs.append((seconds, usage.ru_maxrss * unit / 1e6, processor, usage.ru_stime))
    seconds, megabytes, processor, kernel = zip(*costs, strict=True)
    return Cost(min(seconds), max(megabytes), min(processor), min(kernel))


def bold_files(root: Path) -> list[Path]:
    return sorted(root.glob("sub-01/func/*_bold.nii.gz"))


def decompression(files: list[Path], repeats: int = 3) -> Cost:
    return measure([sys.executable, __file__, "decompress", *files], repeats)


def whole_brain() -> Path:
    """Make, once, one participant's two float32 runs that are nowhere zero."""
    root = WORK / "whole-brain"
    if not (root / "dataset_description.json").exists():
        measure([sys.executable, __file__, "make", root])
    return root


def _inflate(path: str) -> None:
    from isal import igzip

    buffer = bytearray(2**22)
    with igzip.open(path, "rb") as stream:
        while stream.readinto(buffer):
            pass


def _hold(path: str) -> object:
    import numpy as np
    from isal import igzip

    values = np.empty(352 + 4 * VOLUMES * np.prod(SHAPE), np.uint8)
    with igzip.open(path, "rb") as stream:
        for start in range(0, len(values), 2**22):  # at one go, isal would make a copy
            stream.readinto(values.data[start : start + 2**22])
    return values


def _make_run(root: Path, run: int) -> None:
    import gzip

    import nibabel as nb
    import numpy as np

    rng = np.random.default_rng(run)
    name = f"{root}/sub-01/func/sub-01_task-bench_run-{run}_"
    image = name + "space-MNI152NLin2009cAsym_desc-"
    affine = np.array([[2.0, 0, 0, -96], [0, 2, 0, -132], [0, 0, 2, -78], [0, 0, 0, 1]])
    offsets = np.indices(SHAPE).T - np.array(SHAPE) // 2
    brain = ((offsets / (36, 45, 34.95)) ** 2).sum(axis=-1) <= 1  # z, y, x: the order on disk
    mask = nb.Nifti1Image(brain.T.astype(np.uint8), affine)
    mask.to_filename(image + "brain_mask.nii.gz")

    events = [(10 + 15.5 * i + rng.uniform(0, 3), 6, CONDITIONS[i % 4]) for i in range(24)]
    for ending, header, rows in (
        ("events", ["onset", "duration", "trial_type"], events),
        ("desc-confounds_timeseries", MOTION, 0.02 * rng.standard_normal((VOLUMES, 6)).cumsum(0)),
    ):
        lines = ("\t".join(map(str, row)) + "\n" for row in [header, *rows])
        Path(f"{name}{ending}.tsv").write_text("".join(lines))
    Path(image + "preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR}))

    header = mask.header.copy()
    header.set_data_shape((*SHAPE, VOLUMES))
    header.set_data_dtype(np.float32)
    header.set_zooms((2, 2, 2, TR))
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    mean = np.where(brain, 1000, 100).astype(np.float32)
    memory = rng.uniform(0.1, 0.8, brain.shape).astype(np.float32)
    slow = np.zeros_like(mean)
    with gzip.open(image + "preproc_bold.nii.gz", "wb", compresslevel=1) as stream:
        header.write_to(stream)
        for t in range(VOLUMES):
            shocks = rng.standard_normal((2, *brain.shape), dtype=np.float32)
            slow = memory * slow + shocks[0]
            active = sum(onset + 4 < t * TR < onset + 10 for onset, _, x in events if x == "a")
            frame = mean + 6 * (slow + shocks[1])
            frame[40:56, 20:36, 40:56] += 10 * active
            stream.write(frame.tobytes())


def _make(root: Path) -> None:
    (root / "sub-01" / "func").mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(_make_run, [root] * 2, (1, 2)))
    about = {"Name": "benchmark", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))


if __name__ == "__main__":
    if sys.argv[1] == "make":
        _make(Path(sys.argv[2]))
    else:
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(_hold if sys.argv[1] == "hold" else _inflate, sys.argv[2:]))
