"""How well a known transform of a real map is recovered, with every default.

python benchmarks/registration/recovery.py {paper,plane,elastic,volume} [--count N] [--posterior P]
"""

import argparse
import sys

import numpy as np
from simulation import elastic_field, largest_error, noise, paper_truth, random_truth, scene, warp

from bidsapp.methods.registration import Settings, register

LEAST_R, LEAST_SHARE = 0.99, 0.95


def paper(settings: Settings) -> bool:
    place, rng = scene(2), np.random.default_rng(0)
    truth, reference = paper_truth(place), place.maps[2]
    floating = warp(place, reference, truth) + 1e-5 * noise(place, 0, rng)
    result = register(reference, floating, place.region, place.affine, settings)
    for row in zip(result.names, truth, result.mean, *result.interval(), strict=False):
        print("{:9} truth {:8.3f}  estimate {:8.3f}  ({:.3f} to {:.3f})".format(*row))
    error = largest_error(place, result, truth)
    print(f"worst voxel off by {error:.3f} voxels")
    return result.converged and error < 0.5


def random(dimensions: int, count: int, elastic: bool, settings: Settings) -> bool:
    """Take each person's map in turn as the reference."""
    place, rows, truths, means = scene(dimensions), [], [], []
    for i in range(count):
        rng, reference = np.random.default_rng([dimensions, i]), place.maps[i % len(place.maps)]
        truth = random_truth(place, rng)
        field = elastic_field(reference.shape, rng) if elastic else 0.0
        floating = warp(place, reference, truth, field) + 1e-5 * noise(place, 0, rng)
        result = register(reference, floating, place.region, place.affine, settings)
        truths.append(truth)
        means.append(result.mean[: len(truth)])
        rows.append([largest_error(place, result, truth), result.converged])
    errors, converged = np.array(rows).T
    r = np.diag(np.corrcoef(truths, means, rowvar=False), len(truth))
    print("r:", *(f"{name} {x:.4f}" for name, x in zip(result.names, r, strict=False)), sep="\n  ")
    print(
        f"worst voxel within half a voxel in {(errors < 0.5).sum()} of {count} fits "
        f"(median {np.median(errors):.3f}, largest {errors.max():.3f} voxels); "
        f"{converged.sum():.0f} converged"
    )
    return elastic or (r.min() >= LEAST_R and np.mean(errors < 0.5) >= LEAST_SHARE)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["paper", "plane", "elastic", "volume"])
    parser.add_argument("--count", type=int)
    parser.add_argument("--posterior", default=Settings().posterior)
    given = parser.parse_args()
    settings = Settings(posterior=given.posterior)
    if given.part == "paper":
        return paper(settings)
    if given.part == "volume":
        return random(3, given.count or 30, False, settings)
    return random(2, given.count or 100, given.part == "elastic", settings)


if __name__ == "__main__":
    sys.exit(not main())
