"""The null-edge test on random samples of ABIDE I's 871 connectomes.

"Before" is the `joint` null, without blocks, and the raw r. A noise trait is Gaussian. A planted
effect is a random mixture of the connectomes outside the sample, so it has their network structure.
Its size, 0.2 unless a row says otherwise (a third of that for sites), is in edge deviations for
each deviation of the trait. For power, from a fifth as many repeats, the effects correlate at 0.6.
"""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from zlib import crc32

import numpy as np
from scipy.linalg import helmert
from scipy.stats import zscore

from benchmarks.real_noise.rows import Calibration, Rates, Row, Score
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.nulledge import Comparison, EdgeModel

DRAWS = 199
LIKENESS = 0.6
EFFECT = 0.2


@dataclass(frozen=True, eq=False)
class Population:
    edges: Floats
    traits: dict[str, Floats]
    sites: Ints
    deviation: float

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Ints, Ints]:
        """Choose participants, and give the others too."""
        order = rng.permutation(len(self.edges))
        return order[:count], order[count:]

    def mixtures(self, rng: np.random.Generator, others: Ints, count: int = 2) -> Floats:
        """Independent random maps (count, edge), each as large as a participant's deviation."""
        weights = np.zeros((count, len(self.edges)))
        weights[:, others] = rng.standard_normal((count, len(others)))
        weights[:, others] -= weights[:, others].mean(axis=1, keepdims=True)
        return weights @ self.edges / np.sqrt(len(others))

    def real_map(self, trait: str, others: Ints) -> Floats:
        """A real trait's effect in other participants, at the size of `mixtures`."""
        weights = np.zeros(len(self.edges))
        weights[others] = zscore(self.traits[trait][others])
        effect = weights @ self.edges
        return effect * self.deviation / effect.std()


def load(data: Path) -> Population:
    """Fisher's z of the 5,050 complete edges, as deviations from the mean connectome.

    They are turned into 872 coordinates that keep every Pearson correlation between maps, and so
    every result, as it is. That makes a repeat several times as quick.
    """
    folder = data / "abide-connectomes"
    r = np.load(folder / "edges.npz")["r"].astype(float)
    edges = np.arctanh(r[:, (np.abs(r) < 1).all(axis=0)])
    edges -= edges.mean(axis=0)
    edges -= edges.mean(axis=1, keepdims=True)
    squares, components = np.linalg.eigh(edges @ edges.T)
    coordinates = components * np.sqrt(np.maximum(squares, 0)) @ helmert(len(edges) + 1)
    with (folder / "participants.tsv").open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    columns = {"motion": "mean_fd", "age": "age"}
    traits = {name: np.array([float(row[key]) for row in rows]) for name, key in columns.items()}
    sites = np.unique([row["site"] for row in rows], return_inverse=True)[1]
    return Population(coordinates, traits, sites, float(coordinates.std()))


@dataclass(frozen=True, eq=False)
class Study:
    """`second` is a trait or, with `is_map`, another study's map. `truth` is the true r."""

    edges: Floats
    first: Floats
    second: Floats
    is_map: bool = False
    blocks: Ints | None = None
    whole_blocks: bool = False
    covariates: Floats | None = None
    truth: float = np.nan

    def model(self) -> EdgeModel:
        blocks, whole = self.blocks, self.whole_blocks
        return EdgeModel(self.edges, self.covariates, blocks=blocks, whole_blocks=whole)

    def test(self, model: EdgeModel, method: str, draws: int, seed: int) -> Comparison:
        compare = model.compare_map if self.is_map else model.compare
        return compare(self.first, self.second, method=method, draws=draws, seed=seed)


# Makes a study in which the null is true or, given True, one with alike effects.
Recipe = Callable[[Population, np.random.Generator, bool], Study]


def mixed(rows: Floats, correlation: float) -> Floats:
    """Make two independent rows correlate, leaving the first as it is."""
    return np.linalg.cholesky([[1, correlation], [correlation, 1]]) @ rows


def planted(edges: Floats, traits: Floats, maps: Floats, size: float) -> Study:
    return Study(edges + size * traits.T @ maps, *traits, truth=np.corrcoef(maps)[0, 1])


def real_and_noise(
    name: str, count: int, rho: float, abide: Population, rng: np.random.Generator, alike: bool
) -> Study:
    """The real trait is the first or the second, at random."""
    chosen, others = abide.sample(rng, count)
    traits = mixed(np.array([zscore(abide.traits[name][chosen]), rng.standard_normal(count)]), rho)
    edges = abide.edges[chosen]
    if alike:
        maps = np.vstack([abide.real_map(name, others), abide.mixtures(rng, others, 1)])
        edges += EFFECT * np.outer(traits[1], mixed(maps, LIKENESS)[1])
    return Study(edges, *rng.permutation(traits))


def real_and_noise_map(
    name: str, count: int, abide: Population, rng: np.random.Generator, alike: bool
) -> Study:
    """For power, the map is the same trait's in the other participants."""
    chosen, others = abide.sample(rng, count)
    other = abide.real_map(name, others) if alike else abide.mixtures(rng, others[:count], 1)[0]
    return Study(abide.edges[chosen], abide.traits[name][chosen], other, is_map=True)


def noise_and_real_map(
    name: str, count: int, abide: Population, rng: np.random.Generator, alike: bool
) -> Study:
    chosen, others = abide.sample(rng, count)
    maps = np.vstack([abide.real_map(name, others), abide.mixtures(rng, others, 1)])
    trait, effect = rng.standard_normal(count), mixed(maps, LIKENESS)[1]
    edges = abide.edges[chosen] + alike * EFFECT * np.outer(trait, effect)
    return Study(edges, trait, maps[0], is_map=True, truth=np.corrcoef(maps[0], effect)[0, 1])


def two_planted(
    count: int,
    rho: float,
    sizes: tuple[float, float],
    abide: Population,
    rng: np.random.Generator,
    alike: bool,
) -> Study:
    """`sizes` are those of the effects when they are unrelated, and when they are alike."""
    chosen, others = abide.sample(rng, count)
    maps = mixed(abide.mixtures(rng, others), alike * LIKENESS)
    traits = mixed(rng.standard_normal((2, count)), rho)
    return planted(abide.edges[chosen], traits, maps, sizes[alike])


def motion_and_age(count: int, abide: Population, rng: np.random.Generator, alike: bool) -> Study:
    """Random signs remove the real effects, and leave each participant's noise with its traits."""
    chosen, others = abide.sample(rng, count)
    traits = np.array([zscore(abide.traits[name][chosen]) for name in ("motion", "age")])
    noise = abide.edges[chosen] * rng.choice([-1, 1], (count, 1))
    return planted(noise, traits, mixed(abide.mixtures(rng, others), alike * LIKENESS), EFFECT)


def sites(
    count: int, handling: str, abide: Population, rng: np.random.Generator, alike: bool
) -> Study:
    """Two traits with 10% of their variance between the real sites."""
    chosen, others = abide.sample(rng, count)
    site, means = abide.sites[chosen], rng.standard_normal((2, abide.sites.max() + 1))
    traits = np.sqrt(0.1) * means[:, site] + np.sqrt(0.9) * rng.standard_normal((2, count))
    maps = mixed(abide.mixtures(rng, others), LIKENESS)
    study = planted(abide.edges[chosen], traits, maps, alike * EFFECT / 3)
    if handling == "none":
        return study
    if handling == "covariate":
        return replace(study, covariates=(site[:, None] == np.unique(site)).astype(float))
    return replace(study, blocks=site, whole_blocks=handling == "whole")


def families(count: int, abide: Population, rng: np.random.Generator, alike: bool) -> Study:
    """Families of 1 to 4 share half the variance of their edges and of two traits."""
    chosen, others = abide.sample(rng, count)
    family = np.repeat(np.arange(count), rng.integers(1, 5, count))[:count]
    edges = np.sqrt(0.5) * (abide.edges[chosen] + abide.edges[others[family]])
    own, shared = rng.standard_normal((2, 2, count))
    traits = mixed(np.sqrt(0.5) * (own + shared[:, family]), 0.5)
    maps = mixed(abide.mixtures(rng, others[family.max() + 1 :]), LIKENESS)
    return replace(planted(edges, traits, maps, alike * EFFECT), blocks=family, whole_blocks=True)


def studies(
    abide: Population, title: str, recipe: Recipe, alike: bool, repeats: int
) -> Iterator[Study]:
    rng = np.random.default_rng([crc32(title.encode()), alike])
    return (recipe(abide, rng, alike) for _ in range(repeats))


def calibration(abide: Population, title: str, recipe: Recipe, repeats: int) -> Calibration:
    rates = []
    for alike, count in ((False, repeats), (True, max(repeats // 5, 1))):
        found = []
        for seed, study in enumerate(studies(abide, title, recipe, alike, count)):
            model = study.model()
            plain = model
            if study.blocks is not None:
                plain = replace(study, blocks=None, whole_blocks=False).model()
            before = study.test(plain, "joint", DRAWS, seed)
            found.append([before.p, study.test(model, "matched", DRAWS, seed).p])
        rates.append((np.array(found) <= 0.05).mean(axis=0))
    before_rates, after_rates = (Rates(*pair) for pair in np.transpose(rates))
    return Calibration(title, repeats, before_rates, after_rates)


def estimates(abide: Population, title: str, recipe: Recipe, alike: bool, repeats: int) -> Floats:
    """Give rows of the true r, the raw r, the corrected r and the ends of its interval."""
    found = []
    for study in studies(abide, title, recipe, alike, repeats):
        result = study.test(study.model(), "matched", 0, 0)
        corrected = result.corrected
        found.append([study.truth, result.r, corrected.r, corrected.low, corrected.high])
    return np.array(found)


def correction(abide: Population, title: str, recipe: Recipe, repeats: int) -> Iterator[Score]:
    found = estimates(abide, title, recipe, True, repeats)
    truth, raw, r, low, high = found[~np.isnan(found[:, 2])].T
    bias, covered = (r - truth).mean(), ((low <= truth) & (truth <= high)).mean()
    yield Score(
        f"{title}: mean error",
        f"{(raw - truth).mean():+.2f}",
        f"{bias:+.2f}, given in {len(r) / repeats:.0%}",
        "within 0.1",
        abs(bias) <= 0.1,
    )
    interval = f"{covered:.1%}, {np.median(high - low):.2f} wide"
    yield Score(f"{title}: the 95% interval covers", "", interval, "90% or more", covered >= 0.9)


NULLS: dict[str, Recipe] = {
    "Real motion and a noise trait, n = 40": partial(real_and_noise, "motion", 40, 0),
    "Real motion and a noise trait, n = 400": partial(real_and_noise, "motion", 400, 0),
    "Real motion and a trait that correlates with it at 0.5, n = 160": partial(
        real_and_noise, "motion", 160, 0.5
    ),
    "Real age and a noise trait, n = 40": partial(real_and_noise, "age", 40, 0),
    "Real age and a noise trait, n = 400": partial(real_and_noise, "age", 400, 0),
    "Real motion and a noise map, n = 40": partial(real_and_noise_map, "motion", 40),
    "Real motion and a noise map, n = 300": partial(real_and_noise_map, "motion", 300),
    "Real age and a noise map, n = 160": partial(real_and_noise_map, "age", 160),
    "A noise trait and motion's map, n = 80": partial(noise_and_real_map, "motion", 80),
    "Unrelated planted effects, traits correlate at 0.5, n = 40": partial(
        two_planted, 40, 0.5, (EFFECT, EFFECT)
    ),
    "Unrelated planted effects of real motion and age, n = 80": partial(motion_and_age, 80),
    "Sites, `--blocks site`, n = 300": partial(sites, 300, "within"),
    "Sites, `--blocks site --whole-blocks`, n = 300": partial(sites, 300, "whole"),
    "Sites, `--covariates site`, n = 300": partial(sites, 300, "covariate"),
    "Families, `--blocks family --whole-blocks`, n = 80": partial(families, 80),
    "Two noise traits, n = 6 (effects of 1 for power)": partial(two_planted, 6, 0, (0, 1)),
    "Unrelated planted effects of 0.5, n = 10": partial(two_planted, 10, 0, (0.5, 0.5)),
    "Real motion and a noise trait, n = 20": partial(real_and_noise, "motion", 20, 0),
    "Real motion and a noise map, n = 10": partial(real_and_noise_map, "motion", 10),
}
CORRECTIONS: dict[str, Recipe] = {
    "Corrected r, traits correlate at 0.5, n = 160": partial(two_planted, 160, 0.5, (0, EFFECT)),
    "Corrected r, traits correlate at 0.5, n = 40": partial(two_planted, 40, 0.5, (0, EFFECT)),
    "Corrected r, real motion and age, n = 160": partial(motion_and_age, 160),
    "Corrected r, families, n = 120": partial(families, 120),
    "Corrected r, an edge map, n = 80": partial(noise_and_real_map, "motion", 80),
}


def limits(abide: Population, repeats: int) -> Iterator[Score]:
    """What does not hold, and so has no target."""
    title = "Sites that no flag names, n = 300: false positives"
    row = calibration(abide, title, partial(sites, 300, "none"), repeats)
    yield Score(title, f"{row.before.false_positives:.1%}", f"{row.after.false_positives:.1%}")
    title, weak = "Corrected r, barely detectable effects of 0.12, n = 40", (0, 0.12)
    for score in correction(abide, title, partial(two_planted, 40, 0.5, weak), repeats):
        yield replace(score, target="", holds=True)


def measure(data: Path, repeats: int) -> Iterator[Row]:
    abide = load(data)
    for title, recipe in NULLS.items():
        yield calibration(abide, title, recipe, repeats)
    for title, recipe in CORRECTIONS.items():
        yield from correction(abide, title, recipe, repeats)
    title = "Real motion and a noise trait, n = 160: a corrected r is given"
    found = estimates(abide, title, partial(real_and_noise, "motion", 160, 0), False, repeats)
    given = np.isfinite(found[:, 2]).mean()
    yield Score(title, "", f"{given:.1%}", "7% or less", given <= 0.07)
    yield from limits(abide, repeats)
