"""How often the 95% intervals hold the true transform, as sampled and as reported.

python benchmarks/registration/intervals.py {white,smooth} [--dimensions 3] [--count N]

The noise is 0.25 or 0.5 of the map's deviation in the region, and is in the floating map or in
both; the four cases take turns.
"""

import argparse
import sys

import numpy as np
from simulation import largest_error, noise, random_truth, scene, warp

from bidsapp.methods.registration import Settings, register

FWHM = {"white": 0.0, "smooth": 8.0}
LEAST_COVERAGE = 0.9


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=FWHM)
    parser.add_argument("--dimensions", type=int, choices=[2, 3], default=2)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--posterior", default=Settings().posterior)
    given = parser.parse_args()
    place, fwhm, hits, widths = scene(given.dimensions), FWHM[given.kind], [], []
    errors, followed = [], 0
    for i in range(given.count):
        rng, clean = np.random.default_rng([7, i]), place.maps[i % len(place.maps)]
        level, truth = np.nanstd(clean[place.region]) * (0.25, 0.5)[i % 2], random_truth(place, rng)
        floating = warp(place, clean, truth) + level * noise(place, fwhm, rng)
        reference = clean + (i // 2 % 2) * level * noise(place, fwhm, rng)
        settings = Settings(posterior=given.posterior)
        result = register(reference, floating, place.region, place.affine, settings)
        draws = np.array([result.gibbs_draws, result.draws])[..., : len(truth)]
        low, high = np.quantile(draws, [0.025, 0.975], axis=(1, 2))
        hits.append((low < truth) & (truth < high))
        widths.append((high - low)[1] / (high - low)[0])
        errors.append(largest_error(place, result, truth))
        followed += result.converged
    sampled, reported = np.mean(hits, axis=0)
    print("parameter      sampled    reported")
    for row in zip(result.names, sampled, reported, strict=False):
        print("{:12} {:9.2f} {:11.2f}".format(*row))
    print(f"all          {sampled.mean():9.3f} {reported.mean():11.3f}")
    print(f"reported intervals are {np.median(widths):.1f} times as wide (median)")
    print(f"{followed} fits were not doubtful; median error {np.median(errors):.2f} voxels")
    return reported.mean() >= LEAST_COVERAGE


if __name__ == "__main__":
    sys.exit(not main())
