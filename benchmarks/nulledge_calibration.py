"""The matched null against the published signflip null, and with other similarities.

python benchmarks/nulledge_calibration.py {pairs,map,similarity} [PARTICIPANTS ...]

It prints the percentage of p values at or below 0.05. BOLDALIGN_TEST_DATA must hold
abide-connectomes. A planted effect is a random mixture of the connectomes outside the sample, so
it has their network structure. Unlike real_noise/nulledge.py, this needs the edges themselves:
signflip and ranks depend on more than the correlations between maps.
"""

import csv
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import zscore

from bidsapp.methods.arrays import Floats
from bidsapp.methods.nulledge import EdgeModel

REPEATS, POWER_REPEATS = 500, 200
TRAIT_CORRELATIONS = (0.0, 0.5, 0.85)
# An effect's size, in edge deviations for each deviation of the trait, and the two maps' likeness.
EFFECTS = {"none": (0.0, 0.0), "unrelated": (0.2, 0.0), "alike": (0.2, 0.6)}
# No effect is planted, and the first trait is each participant's own.
REAL = "real"
EFFECTS[REAL] = EFFECTS["none"]
NULLS = ("matched", "signflip")
# The traits' correlation and the effects with which the other similarities are tried.
SIMILARITY_CASES = ((0.85, "none"), (0.85, "unrelated"), (0.0, REAL), (0.0, "alike"))


def load(columns: tuple[str, str]) -> tuple[Floats, Floats]:
    """Fisher's z of the complete edges, and two traits of those with both."""
    folder = Path(os.environ["BOLDALIGN_TEST_DATA"]) / "abide-connectomes"
    r = np.load(folder / "edges.npz")["r"].astype(float)
    with (folder / "participants.tsv").open() as stream:
        rows = [[row[x] for x in columns] for row in csv.DictReader(stream, delimiter="\t")]
    traits = np.array([row for row in rows if "n/a" not in row], dtype=float)
    return np.arctanh(r[:, (np.abs(r) < 1).all(axis=0)]), traits


def mixing(correlation: float) -> Floats:
    return np.linalg.cholesky([[1, correlation], [correlation, 1]])


def sign_agreement(first: Floats, second: Floats) -> float:
    return float(np.mean(np.sign(first * second)))


class Simulation:
    def __init__(self, columns: tuple[str, str] = ("viq", "piq")) -> None:
        self.edges, self.traits = load(columns)
        self.deviations = (self.edges - self.edges.mean(axis=0)).astype(np.float32)

    def draw(
        self, rng: np.random.Generator, people: int, rho: float, effects: str
    ) -> tuple[Floats, Floats, Floats]:
        """A sample's edges, two shuffled traits that correlate at `rho`, and two effects."""
        chosen = rng.choice(len(self.edges), people, replace=False)
        traits = np.column_stack([rng.choice(x, people, replace=False) for x in self.traits.T])
        if effects == REAL:
            traits[:, 0] = self.traits[chosen, 0]
        size, likeness = EFFECTS[effects]
        mixture = mixing(likeness) @ rng.standard_normal((2, len(self.edges)))
        mixture[:, chosen] = 0
        mixture /= np.sqrt(len(self.edges) - people)
        maps = np.array([row @ self.deviations for row in mixture.astype(np.float32)])
        return self.edges[chosen], zscore(traits) @ mixing(rho).T, maps * (size or 1.0)

    def row(
        self,
        people: int,
        rho: float | None,
        effects: str,
        nulls: tuple[str, ...] = NULLS,
        draws: int = 199,
        **options: Any,
    ) -> list[str]:
        """With no `rho`, the second effect is another study's map and not a trait's here."""
        rng = np.random.default_rng([people, int(100 * (rho or 0)), list(EFFECTS).index(effects)])
        repeats = POWER_REPEATS if effects == "alike" else REPEATS
        rejected = np.zeros(len(nulls))
        for seed in range(repeats):
            edges, x, maps = self.draw(rng, people, rho or 0.0, effects)
            if EFFECTS[effects][0]:
                edges += np.outer(x[:, 0], maps[0]) if rho is None else x @ maps
            model = EdgeModel(edges, **options)
            test, other = (model.compare_map, maps[1]) if rho is None else (model.compare, x[:, 1])
            rejected += [
                test(x[:, 0], other, method=null, draws=draws, seed=seed).p <= 0.05
                for null in nulls
            ]
        return [f"{100 * count / repeats:.1f}" for count in rejected]


def main(table: str, sizes: list[int]) -> None:
    simulation = Simulation(("mean_fd", "age")) if table == "similarity" else Simulation()
    weights = np.random.default_rng(0).exponential(size=simulation.edges.shape[1])
    others = {
        "weighted": {"weights": weights},
        "spearman": {"similarity": "spearman"},
        "sign agreement": {"similarity": sign_agreement},
    }
    for people in sizes:
        if table == "similarity":
            for name, options in others.items():
                for rho, effects in SIMILARITY_CASES:
                    rate = simulation.row(people, rho, effects, ("matched",), 79, **options)
                    print(people, name, rho, effects, "matched", *rate, flush=True)
            continue
        for rho in [None] if table == "map" else TRAIT_CORRELATIONS:
            for effects in ("none", "unrelated", "alike"):
                rates = zip(NULLS, simulation.row(people, rho, effects), strict=True)
                print(people, rho, effects, *(" ".join(pair) for pair in rates), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["pairs"], ["map"], ["similarity"]):
        raise SystemExit(__doc__)
    main(sys.argv[1], [int(word) for word in sys.argv[2:]] or [40, 160])
