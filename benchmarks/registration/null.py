"""False positives of a group test after registration, when every map is pure noise.

python benchmarks/registration/null.py {template,image} [--groups N] [--posterior P]

Each group is 30 slices of 8 mm smooth noise, registered to their leave-one-out templates or to a
real map. The transforms are applied to those maps (r = 1), to fresh ones (r = 0), and to maps that
share some of their noise. Fresh noise shares no stable pattern, as real runs do: see stable.py.
"""

import argparse
import sys

import numpy as np
from scipy import stats
from simulation import Scene, noise, scene

from bidsapp.methods.registration import Settings, build_template, make_resampler, register

PEOPLE, FWHM, FRESH, ALPHA = 30, 8.0, 200, 0.05
CORRELATIONS = (1.0, 0.3, 0.05, 0.0)


def rejected(maps: list[np.ndarray]) -> float:
    """The share of two-sided p values below 0.05, among the voxels that everyone has."""
    p = stats.ttest_1samp(maps, 0).pvalue
    return float(np.mean(p[np.isfinite(p)] < ALPHA))


def one_group(
    place: Scene, reference: str, settings: Settings, rng: np.random.Generator
) -> list[float]:
    maps, resamplers = np.array([noise(place, FWHM, rng) for _ in range(PEOPLE)]), []
    grid = place.region, place.affine
    for i, own in enumerate(maps):
        others = np.delete(maps, i, axis=0)
        target = place.maps[2]
        if reference == "template":
            target = build_template(others, *grid, settings, anchor=own)
        fit = register(target, own, *grid, settings)
        resamplers.append(make_resampler(fit.transform, np.isfinite(own), *grid, fit.ranges[1]))

    def rate(r: float) -> float:
        tested = (r * own + np.sqrt(1 - r**2) * noise(place, FWHM, rng) for own in maps)
        moved = zip(resamplers, tested, strict=True)
        return rejected([each.effect(values)[place.region] for each, values in moved])

    rates = [float(np.mean([rate(r) for _ in range(FRESH if r < 1 else 1)])) for r in CORRELATIONS]
    return [rejected([own[place.region] for own in maps]), *rates]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", choices=["template", "image"])
    parser.add_argument("--groups", type=int, default=3)
    parser.add_argument("--posterior", default=Settings().posterior)
    given, place = parser.parse_args(), scene(2)
    settings = Settings(posterior=given.posterior)
    rngs = map(np.random.default_rng, range(given.groups))
    rates = np.array([one_group(place, given.reference, settings, rng) for rng in rngs])
    for name, row in zip(
        ["unregistered", *(f"r = {r}" for r in CORRELATIONS)], rates.T, strict=True
    ):
        print(f"{name:16} {row.mean():.1%} (groups: {row.min():.1%} to {row.max():.1%})")
    return abs(rates[:, -1].mean() - ALPHA) < 0.01


if __name__ == "__main__":
    sys.exit(not main())
