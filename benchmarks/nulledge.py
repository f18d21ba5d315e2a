"""The null-edge test's speed against the literal steps, and its memory at biobank scale.

python benchmarks/nulledge.py speed            1,000 people, 55,278 edges, 10,000 draws
python benchmarks/nulledge.py memory [PEOPLE]  the whole stage; 10,000 people need 7 GB of disk
"""

import json
import shutil
import sys
import time
from pathlib import Path

from workload import BOLDALIGN, WORK, measure

PARCELS, DRAWS, LITERAL_DRAWS = 333, 10_000, 100
EDGES = PARCELS * (PARCELS - 1) // 2


def speed() -> None:
    import numpy as np
    from scipy.linalg import null_space
    from threadpoolctl import threadpool_limits

    from bidsapp.methods.nulledge import compare_effects

    threadpool_limits(1)
    rng, pinv = np.random.default_rng(0), np.linalg.pinv
    y, x, z = (rng.standard_normal((1000, count)) for count in (EDGES, 2, 3))
    began = time.process_time()
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    zeta = null_space(np.column_stack([np.ones(len(y)), z]).T)
    separate = [pinv(zeta.T @ each[:, None]) @ zeta.T @ u for each in x.T]
    prepared = time.process_time()
    for _ in range(LITERAL_DRAWS):
        flipped = [each * rng.choice([-1, 1], each.shape) for each in separate]
        traits = np.hstack([zeta.T @ u @ each.T / (each**2).sum() for each in flipped])
        np.corrcoef((pinv(traits) @ zeta.T @ u * s) @ vt)
    each = (time.process_time() - prepared) / LITERAL_DRAWS
    literal = prepared - began + each * DRAWS
    print(f"literal steps: {each:.3f} s a draw, {literal:.0f} s in all")
    for method in ("signflip", "matched"):
        began = time.process_time()
        compare_effects(y, *x.T, z, method=method, draws=DRAWS, seed=0)
        seconds = time.process_time() - began
        print(f"{method}: {seconds:.2f} s, {literal / seconds:.0f} times as fast")


def make(root: Path, people: int) -> None:
    """Write each person a matrix of their own, with three decimals, straight as bytes."""
    import numpy as np

    rng = np.random.default_rng(0)
    header = ("\t".join(f"p{i}" for i in range(PARCELS)) + "\n").encode()
    spelt = np.array([f"0.{i:03d}\t" for i in range(1000)], dtype="S6")
    for person in range(people):
        half = rng.integers(1, 500, (PARCELS, PARCELS))
        cells = spelt[half + half.T].view(np.uint8)
        cells[:, -1] = ord("\n")
        folder = root / f"sub-{person:05d}" / "func"
        folder.mkdir(parents=True)
        name = f"sub-{person:05d}_task-rest_atlas-A_stat-pearsoncorrelation_relmat.tsv"
        (folder / name).write_bytes(header + cells.tobytes())
    rows = (f"sub-{i:05d}\t{a}\t{b}\t{c}\n" for i, (a, b, c) in enumerate(rng.random((people, 3))))
    (root / "participants.tsv").write_text("participant_id\ta\tb\tc\n" + "".join(rows))
    about = {"Name": "benchmark", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))


def memory(people: int) -> None:
    root = WORK / f"nulledge-{people}"
    try:
        measure([sys.executable, __file__, "make", root / "in", people])
        flags = ["--stages", "nulledge", "--traits", "a", "b", "--covariates", "c", "--nprocs", 1]
        cost = measure([*BOLDALIGN, root / "in", root / "out", "group", *flags])
    finally:
        shutil.rmtree(root, ignore_errors=True)
    print(f"{people} people: {cost.seconds:.0f} s, {cost.megabytes / 1000:.2f} GB at the peak")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["speed"]:
            speed()
        case ["memory", *count]:
            memory(int(count[0]) if count else 10_000)
        case ["make", folder, people]:
            make(Path(folder), int(people))
        case _:
            raise SystemExit(__doc__)
