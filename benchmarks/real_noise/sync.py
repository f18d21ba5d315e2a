"""Whether a noisier group passes for a different one in the tests after BrainSync.

The 17 participants of `sherlock-pmc` give four stretches of 60 volumes. Each repeat draws anew who
is noisier, and tests that variable. Synchronising is the slow step, so each participant has one
draw of each noise in each stretch, and a pair's distances are computed once.

Power is the share of repeats (a quarter as many, on two stretches) that find a planted
difference, which the noisier participants have on top of their noise: in 30 voxels they follow a
distant voxel with a weight of 0.6. Where false positives are many, they count as power too. All but
the first recipe test every third voxel, since neighbours correlate at 0.97.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage, signal

from benchmarks.real_noise.rows import Calibration, Rates, Row, Score
from bidsapp.methods.brainsync import spatial_folds, standardise
from bidsapp.methods.synctemplate import correlate_held_out
from bidsapp.methods.synctests import DistanceTest, choose_pairs, distance_test, pairwise_test

VOLUMES, STARTS, VOXEL_MM, PERMUTATIONS = 60, (100, 380, 660, 840), 3, 39
PATCH, PLANTED_WEIGHT = 30, 0.6


@dataclass(frozen=True)
class Noise:
    """What a noisier participant gets. The data have an SD of about 1."""

    sd: float = 0.0
    fwhm_mm: float = 0.0
    autocorrelation: float = 0.0
    where: str = "everywhere"  # or "gradient", from 0 to twice the SD, or "patch"
    censored: int = 0


class Sherlock:
    """The pairs' distances when each participant has some dose of a noise and of the difference."""

    def __init__(self, root: Path) -> None:
        self.mask = nb.load(min(root.glob("sub-*/func/*_mask.nii.gz"))).get_fdata() > 0
        files = sorted(root.glob("sub-*/func/*_bold.nii.gz"))
        self.runs = [nb.load(path).get_fdata()[self.mask].T for path in files]
        positions = np.argwhere(self.mask)
        self.folds, self.pairs = spatial_folds(positions), choose_pairs(len(files))
        nearest = np.argsort(np.linalg.norm(positions - positions[100], axis=1), kind="stable")
        self.patch, self.distant = np.isin(range(len(positions)), nearest[:PATCH]), nearest[-1]
        self._series: dict[tuple, np.ndarray] = {}
        self._distances: dict[tuple, np.ndarray] = {}

    def _draw(self, noise: Noise, rng: np.random.Generator) -> np.ndarray:
        sigma = noise.fwhm_mm / VOXEL_MM / 2.355
        values = rng.standard_normal((2 * VOLUMES, *self.mask.shape))
        values = ndimage.gaussian_filter(values, (0, sigma, sigma, sigma), mode="wrap")
        values = signal.lfilter([1], [1, -noise.autocorrelation], values[:, self.mask], axis=0)
        gradient = np.linspace(0, 2, len(self.patch))
        weights = {"everywhere": 1, "gradient": gradient, "patch": self.patch}[noise.where]
        return noise.sd * weights * values[VOLUMES:] / values[VOLUMES:].std()

    def _clean(self, start: int, who: int, noise: Noise, dose: float, weight: float) -> np.ndarray:
        rng = np.random.default_rng([start, who])
        kept = np.sort(rng.permutation(VOLUMES + noise.censored)[:VOLUMES])
        values = self.runs[who][start + kept]
        values[:, self.patch] *= np.sqrt(1 - weight**2)
        values[:, self.patch] += weight * values[:, [self.distant]]
        values += dose * self._draw(noise, rng)
        return standardise([values], [np.vander(kept, 2)]).series

    def distances(self, start: int, noise: Noise, doses: np.ndarray, planted: bool) -> np.ndarray:
        keys = [
            (start, who, noise if dose else Noise(), dose, planted * dose * PLANTED_WEIGHT)
            for who, dose in enumerate(doses)
        ]
        for key in set(keys) - self._series.keys():
            self._series[key] = self._clean(*key)
        pairs = [(keys[i], keys[j]) for i, j in self.pairs]
        for first, second in set(pairs) - self._distances.keys():
            r = correlate_held_out(self._series[first], self._series[second], self.folds)
            self._distances[first, second] = 2 - 2 * r
        return np.array([self._distances[pair] for pair in pairs])


# A design draws each participant's dose, and the variable that is tested.
Design = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
Test = Callable[..., DistanceTest]


def group_of(size: int) -> Design:
    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        member = (rng.permutation(17) < size).astype(float)
        return member, member

    return draw


def continuous(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    doses = rng.permutation(17) % 3 / 2
    return doses, doses + 0.2 * rng.standard_normal(17)


HALF = group_of(8)
RECIPES = {
    "white noise of SD 0.5 in 8 of 17": (Noise(0.5), HALF),
    "equal noise, 8 against 9": (Noise(), HALF),
    "white noise of SD 1 in 4 of 17": (Noise(1), group_of(4)),
    "white noise of SD 1 in 13 of 17": (Noise(1), group_of(13)),
    "white noise of SD 0 to 1 that goes with a continuous variable": (Noise(1), continuous),
    "white noise of SD 2 in 8 of 17": (Noise(2), HALF),
    "noise of SD 0.5, smooth in time (AR 0.8)": (Noise(0.5, autocorrelation=0.8), HALF),
    "noise of SD 0.5, smooth in space (6 mm)": (Noise(0.5, fwhm_mm=6), HALF),
    "noise that rises from SD 0 to 1.5 across the region": (Noise(0.75, where="gradient"), HALF),
    "a third of the volumes censored in 8 of 17": (Noise(censored=30), HALF),
}
LIMITS = {
    "noise of SD 0.5, very smooth in space (10 mm)": Noise(0.5, fwhm_mm=10),
    "white noise of SD 2 in 30 voxels alone": Noise(2, where="patch"),
}


def _rejections(
    study: Sherlock,
    tests: list[Test],
    recipe: tuple[Noise, Design],
    repeats: int,
    *,
    planted: bool = False,
    step: int = 3,
) -> np.ndarray:
    """The rates (test, 2), family-wise and uncorrected. A planted effect counts only in place."""
    (noise, design), rng, found = recipe, np.random.default_rng(0), []
    counted = study.patch[::step] if planted else slice(None)
    starts = STARTS[:2] if planted else STARTS
    for seed in range(repeats):
        doses, variable = design(rng)
        distances = study.distances(starts[seed % len(starts)], noise, doses, planted)[:, ::step]
        results = [
            test(distances, study.pairs, variable, permutations=PERMUTATIONS, seed=seed)
            for test in tests
        ]
        found.append(
            [[(x.p_fwe[counted] <= 0.05).any(), (x.p[counted] <= 0.05).mean()] for x in results]
        )
    return np.mean(found, axis=0)


def _from_reference(
    distances: np.ndarray, pairs: np.ndarray, variable: np.ndarray, **how: int
) -> DistanceTest:
    """The template test, with the first participant as the reference."""
    return distance_test(distances[pairs[:, 0] == 0], variable[1:], **how)


def measure(data: Path, repeats: int) -> Iterator[Row]:
    study = Sherlock(data / "sherlock-pmc")
    tests = [partial(pairwise_test, levels="additive"), pairwise_test]
    for number, (name, recipe) in enumerate(RECIPES.items()):
        step = 3 if number else 1
        null = _rejections(study, tests, recipe, repeats, step=step)
        power = _rejections(study, tests, recipe, max(repeats // 4, 1), planted=True, step=step)
        for column, kind in enumerate(("family-wise", "uncorrected")):
            before, after = map(Rates, null[:, column], power[:, column])
            yield Calibration(f"Pairwise, {name}; {kind}", repeats, before, after)
    target = "None: a limit that the manual and the report state"
    for name, noise in LIMITS.items():
        before, after = _rejections(study, tests, (noise, HALF), repeats)[:, 0]
        what = f"Pairwise, {name}; family-wise false positives"
        yield Score(what, f"{before:.1%}", f"{after:.1%}", target)
    rate = f"{_rejections(study, [_from_reference], (Noise(0.5), HALF), repeats)[0, 0]:.1%}"
    what = "Template test against sub-01, white noise of SD 0.5; family-wise false positives"
    yield Score(what, rate, rate, target)
