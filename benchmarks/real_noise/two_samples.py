"""Groups compared on real residuals: the 30 maps of Wager et al. (2008), less their mean.

Each repeat deals the participants into groups at random and scales a group's maps. `whole` recipes
take every third voxel along each axis of the unmasked volume, and the others a box at a random
place. Power is that of finding a ball of 33 voxels that is added to the first group, in a fifth as
many repeats. "Before" is the pooled variance, which `--equal-variances` selects, and for mixed
effects sign flips. The last rows test a mean, whose sign flips assume that errors are not skewed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
import pandas as pd

from benchmarks.real_noise.rows import Calibration, Rates, Row, Score
from bidsapp.dataset.formulas import formula_design
from bidsapp.methods.group import fit_group
from bidsapp.methods.multiplicity import fdr
from bidsapp.methods.permutation import permutation_test
from bidsapp.stages.secondlevel.variances import default_groups, factors_of

# The fewest with which p reaches 0.05. More would add power, and leave the level as it is.
PERMUTATIONS = 19
BOX = np.array([10, 10, 6])
TESTS = {
    "uncorrected": "uncorrected p",
    "voxel": "voxel FWE",
    "size": "cluster size FWE",
    "mass": "cluster mass FWE",
    "tfce": "TFCE FWE",
    "fdr": "FDR",
}
MAIN_TESTS = ("uncorrected", "voxel", "size", "tfce")


@dataclass(frozen=True)
class Recipe:
    """`scales` multiplies each group's maps. `effect` is in standard deviations of the maps.

    With `signs`, the maps keep their mean, and a random sign for each makes the null true.
    """

    name: str
    sizes: tuple[int, ...]
    scales: tuple[float, ...]
    effect: float
    whole: bool = False
    covariate: bool = False
    mixed: bool = False
    sites: bool = False
    pairs: bool = False
    signs: bool = False
    alternative: str = "two-sided"


RECIPES = (
    Recipe("8 against 22, the small group doubled", (8, 22), (2, 1), 3, whole=True),
    Recipe("8 against 22, the large group doubled", (8, 22), (1, 2), 2),
    Recipe("8 against 22, equal variances", (8, 22), (1, 1), 1.5),
    Recipe("3 against 27, the small group doubled", (3, 27), (2, 1), 6),
    Recipe("5 against 5, one group doubled", (5, 5), (2, 1), 4),
    Recipe("The same, whole maps with random signs", (5, 5), (2, 1), 4, whole=True, signs=True),
    Recipe("6 doubled, 10 and 14, with a covariate, F", (6, 10, 14), (2, 1, 1), 4, covariate=True),
    Recipe("8 doubled against 22, mixed effects", (8, 22), (2, 1), 3, mixed=True),
    Recipe(
        "10 pairs with a column each, mixed effects", (10, 10), (2, 1), 3, mixed=True, pairs=True
    ),
    Recipe("8 doubled against 22, in 3 blocks", (8, 22), (2, 1), 3, sites=True),
    Recipe("8 doubled against 22, one-sided", (8, 22), (2, 1), 3, alternative="greater"),
    Recipe(
        "One sample of 20, random signs, one-sided",
        (20,),
        (1,),
        -0.7,
        signs=True,
        alternative="less",
    ),
)


@dataclass(frozen=True, eq=False)
class Noise:
    """`residuals` is (participant, x, y, z), and `mean` is what was taken from them.

    In voxels that are not `measured`, above some participants' field of view, their maps hold
    rounding errors. Their residuals there are all minus the mean, and scaling one group's would
    make a real difference. So small samples of the whole volume take the maps with random signs.
    """

    residuals: np.ndarray
    mean: np.ndarray
    finite: np.ndarray
    measured: np.ndarray

    @classmethod
    def load(cls, root: Path) -> "Noise":
        paths = sorted(root.glob("sub-*/func/*_stat-effect_*.nii.gz"))
        maps = np.array([nb.load(path).get_fdata() for path in paths])
        finite, measured = np.isfinite(maps).all(axis=0), (np.abs(maps) > 1e-6).all(axis=0)
        return cls(maps - maps.mean(axis=0), maps.mean(axis=0), finite, measured)

    def region(self, whole: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Residuals (participant, voxel), and the voxels' indices."""
        if whole:
            inside = self.finite[::3, ::3, ::3]
            return self.residuals[:, ::3, ::3, ::3][:, inside], np.argwhere(inside)
        corner = rng.integers(np.array(self.finite.shape) - BOX + 1)
        box = tuple(map(slice, corner, corner + BOX))
        if (inside := self.measured[box]).mean() < 0.9:
            return self.region(whole, rng)
        return self.residuals[:, *box][:, inside], np.argwhere(inside)


class Study:
    """A recipe's design, and the variance groups that the stage chooses for it."""

    def __init__(self, recipe: Recipe, noise: Noise) -> None:
        self.recipe = recipe
        self.noise = (
            replace(noise, residuals=noise.residuals + noise.mean) if recipe.signs else noise
        )
        count, levels = sum(recipe.sizes), len(recipe.sizes)
        self.group = np.repeat(np.arange(levels), recipe.sizes)
        self.sites = np.arange(count) % (count // 2 if recipe.pairs else 3)
        self.age = np.random.default_rng(0).normal(size=count) + (self.group == 0)
        formula = "0 + C(group)" + " + age" * recipe.covariate + " + C(pair)" * recipe.pairs
        table = pd.DataFrame({"group": self.group, "age": self.age, "pair": self.sites})
        design = formula_design(formula, table)
        self.design, columns = design.matrix, np.eye(len(design.columns))
        differences = columns[0] - columns[1:levels]
        self.weights = {1: columns[0], 2: differences.sum(axis=0)}.get(levels, differences)
        participants = [str(i) for i in range(count)]
        groups = default_groups(factors_of(design), self.design, self.weights, participants)
        self.variance_groups = groups.labels or None

    def _draw(self, rng: np.random.Generator) -> tuple[Any, Any, Any, Any]:
        """Null effects, their first-level variances, the voxels, and each voxel's spread."""
        recipe, count = self.recipe, len(self.group)
        residuals, voxels = self.noise.region(recipe.whole, rng)
        spread, variances = residuals.std(axis=0), None
        effects = rng.permutation(residuals)[:count] * np.array(recipe.scales)[self.group, None]
        if recipe.signs:
            effects *= rng.choice([-1, 1], (count, 1))
        if recipe.covariate:
            effects += np.outer(self.age, rng.choice(residuals))
        if recipe.sites or recipe.pairs:
            effects += 0.5 * rng.permutation(residuals)[self.sites]
        if recipe.mixed:  # the maps come without variances, so noise of known variance is added
            variances = rng.lognormal(-1, 1, (count, 1)) * spread**2
            effects += np.sqrt(variances) * rng.normal(size=effects.shape)
        return effects, variances, voxels, spread

    def findings(self, seed: int, pooled: bool, planted: bool) -> dict[str, float]:
        """Whether each correction finds anything, and the share of uncorrected p that do."""
        recipe = self.recipe
        effects, variances, voxels, spread = self._draw(np.random.default_rng([seed, planted]))
        counted = np.ones(len(voxels), dtype=bool)
        if planted:
            counted = np.linalg.norm(voxels - np.median(voxels, axis=0).round(), axis=1) <= 2
            effects += recipe.effect * np.outer(self.group == 0, spread * counted)
        groups = None if pooled else self.variance_groups
        model = {
            "estimator": "mixed" if recipe.mixed else "unequal" if groups else "ols",
            "variances": variances,
            "groups": groups,
            "alternative": recipe.alternative,
        }
        p = fit_group(effects, self.design, [self.weights], **model).tests[0].p
        flips = pooled and recipe.mixed  # flipping blocks of one is flipping each sign
        blocks = np.arange(len(effects)) if flips else self.sites if recipe.sites else None
        permuted = permutation_test(
            effects,
            self.design,
            self.weights,
            permutations=PERMUTATIONS,
            seed=seed + 1_000_000,
            voxels=voxels,
            blocks=blocks,
            whole_blocks=flips,
            **model,
        )
        corrected = {**permuted.p, "fdr": fdr(p if permuted.pooled is None else permuted.pooled)}
        found = {name: float((x[counted] <= 0.05).any()) for name, x in corrected.items()}
        return {"uncorrected": float((p[counted] <= 0.05).mean()), **found}

    def rates(self, repeats: int, pooled: bool) -> dict[str, Rates]:
        null = pd.DataFrame(self.findings(seed, pooled, False) for seed in range(repeats))
        real = pd.DataFrame(self.findings(seed, pooled, True) for seed in range(repeats // 5 or 1))
        return {name: Rates(null[name].mean(), real[name].mean()) for name in TESTS}


def mean_found(effects: np.ndarray, alternative: str, seed: int) -> np.ndarray:
    """Where the test of the mean is significant under the voxel correction."""
    options = {"permutations": PERMUTATIONS, "seed": seed + 1_000_000, "alternative": alternative}
    return permutation_test(effects, np.ones((len(effects), 1)), [1], **options).p["voxel"] <= 0.05


def real_skew(data: Path, repeats: int) -> Iterator[Row]:
    """Sample from ABIDE's 871 connectomes less their mean. Power is for one edge."""
    r = np.load(data / "abide-connectomes" / "edges.npz")["r"].astype(float)
    edges = np.arctanh(r[:, (np.abs(r) < 1).all(axis=0)])[:, ::6]
    edges -= edges.mean(axis=0)
    for alternative, sign in (("two-sided", 1), ("greater", 1), ("less", -1)):
        null, real = [], []
        for seed in range(repeats):
            effects = np.random.default_rng(seed).choice(edges, 20)
            null.append(mean_found(effects, alternative, seed).any())
            if seed % 5 == 0:
                edge = seed % edges.shape[1]
                effects[:, edge] += sign * edges[:, edge].std()
                real.append(mean_found(effects, alternative, seed)[edge])
        name = f"One sample of 20 from ABIDE's edges, {alternative}: voxel FWE"
        yield Calibration(name, repeats, None, Rates(np.mean(null), np.mean(real)))


def strong_skew(noise: Noise, repeats: int) -> Iterator[Row]:
    """Resample the 30 residuals. So few have much skew by chance, as the control shows."""
    for control in (False, True):
        found = []
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            residuals = noise.region(False, rng)[0]
            if control:
                residuals = residuals * rng.choice([-1, 1], (len(residuals), 1))
            effects = rng.choice(residuals - residuals.mean(axis=0), 20)
            found.append([mean_found(effects, x, seed).any() for x in ("two-sided", "greater")])
        both, one = np.mean(found, axis=0)
        source = "residuals that were first given random signs" if control else "the 30 residuals"
        name = f"One sample of 20, drawn with replacement from {source}: voxel FWE"
        yield Score(name, f"{both:.1%}", f"{both:.1%}, and {one:.1%} one-sided")


def measure(data: Path, repeats: int) -> Iterator[Row]:
    noise = Noise.load(data / "wager2008-maps")
    for recipe in RECIPES:
        study = Study(recipe, noise)
        before = study.rates(repeats, pooled=True) if recipe.alternative == "two-sided" else {}
        after = study.rates(repeats, pooled=False)
        for test in TESTS if recipe is RECIPES[0] else MAIN_TESTS:
            name = f"{recipe.name}: {TESTS[test]}"
            yield Calibration(name, repeats, before.get(test), after[test])
    yield from real_skew(data, 4 * repeats)
    yield from strong_skew(noise, repeats)
