"""How often the group tests after BrainSync reject at 0.05, where there is nothing to find.

python benchmarks/sync_calibration.py shuffled SHERLOCK_DIR   labels drawn at random, real data
python benchmarks/sync_calibration.py unequal                 groups unlike in size and noise
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nb
import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.methods.brainsync import spatial_folds, standardise
from bidsapp.methods.synctemplate import correlate_held_out
from bidsapp.methods.synctests import DistanceTest, choose_pairs, distance_test, pairwise_test
from bidsapp.run import main

REPEATS, PERMUTATIONS, VOLUMES = 1000, 99, 200


def show(name: str, tests: list[DistanceTest]) -> None:
    each = np.mean([test.p <= 0.05 for test in tests])
    anywhere = np.mean([test.p_fwe.min() <= 0.05 for test in tests])
    print(f"{name:48} each location {each:6.1%}   family-wise {anywhere:6.1%}", flush=True)


def pair_distances(people: list[np.ndarray], folds: np.ndarray) -> np.ndarray:
    pairs = choose_pairs(len(people))
    return np.array([2 - 2 * correlate_held_out(people[i], people[j], folds) for i, j in pairs])


def shuffled(root: Path) -> None:
    files = sorted(root.glob("sub-*/func/*_bold.nii.gz"))
    mask = nb.load(min(root.glob("sub-*/func/*_mask.nii.gz"))).get_fdata() > 0
    with tempfile.TemporaryDirectory() as out:
        flags = ["--stages", "sync", "--volumes", f"0:{VOLUMES}", "--no-report", "--nprocs", "1"]
        main([str(root), out, "group", *flags])
        maps = sorted(Path(out).glob("sub-*/func/*_stat-distance_*.nii.gz"))
        own = np.array([nb.load(path).get_fdata()[mask] for path in maps])
    drift = [np.polynomial.legendre.legvander(np.linspace(-1, 1, VOLUMES), 3)]
    runs = (nb.load(path).dataobj[..., :VOLUMES][mask].T for path in files)
    people = [standardise([run], drift).series for run in runs]
    between, count = pair_distances(people, spatial_folds(np.argwhere(mask))), len(people)
    rng, pairs = np.random.default_rng(0), choose_pairs(count)
    noisiness = (own.mean(axis=1) - own.mean()) / own.mean(axis=1).std()
    designs = {
        "continuous": lambda: (rng.standard_normal(count), None),
        "4 against the rest": lambda: (rng.permutation(count) < 4, None),
        "tied to a covariate that matters": lambda: (noisiness + rng.normal(size=count), noisiness),
    }
    for name, draw in designs.items():
        drawn = [(draw(), {"permutations": PERMUTATIONS, "seed": i}) for i in range(REPEATS)]
        show(f"template, {name}", [distance_test(own, *x, **how) for x, how in drawn])
        show(f"pairwise, {name}", [pairwise_test(between, pairs, *x, **how) for x, how in drawn])


def unequal() -> None:
    """8 people against 24. The tests' null holds, but the groups are not exchangeable."""
    rng, group, pairs = np.random.default_rng(0), np.arange(32) < 8, choose_pairs(32)
    for name, spread in (("small", np.where(group, 3, 1)), ("large", np.where(group, 1, 3))):
        template, pairwise = [], []
        for seed in range(REPEATS // 2):
            how = {"permutations": PERMUTATIONS, "seed": seed}
            own = spread[:, None] * rng.standard_normal((32, 20))
            template.append(distance_test(own, group, **how))
            noise = np.sqrt(spread[pairs].prod(axis=1))[:, None] * rng.normal(size=(len(pairs), 20))
            between = (own + spread[:, None])[pairs].sum(axis=1) + noise
            # Scaled to lie where the distances 2 - 2 r do.
            pairwise.append(pairwise_test(1 + between / 50, pairs, group, **how))
        show(f"template, {name} group 3 times as spread", template)
        show(f"pairwise, {name} group 3 times as spread", pairwise)


if __name__ == "__main__":
    with threadpool_limits(1):
        shuffled(Path(sys.argv[2])) if sys.argv[1] == "shuffled" else unequal()
