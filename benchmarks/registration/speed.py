"""Processor time and memory on one core, and the two samplers side by side.

python benchmarks/registration/speed.py plane      against a Stan model with dense kriging
python benchmarks/registration/speed.py volume     a 24 mm sphere, by both models
python benchmarks/registration/speed.py large      the same on voxels of a tenth the volume
python benchmarks/registration/speed.py cmdstan    a large transform by both samplers
"""

import argparse
import resource
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from simulation import (
    PEAK,
    RADIUS,
    Scene,
    coordinates,
    largest_error,
    noise,
    paper_truth,
    scene,
    warp,
)

from bidsapp.methods.registration import Lambdas, Settings, _kriging, _stan, register
from bidsapp.methods.registration._model import Target, build_model
from bidsapp.methods.registration._pair import make_frame, make_pair
from bidsapp.methods.registration._prior import estimate_prior

ONE = Settings(posterior="calibrated", lambda_transform=(15,), lambda_intensity=(1,))
PAPER = Settings(posterior="calibrated")
LARGE_IN_3D = np.array([9, -10, 6, 0.85, 1.15, 1.1, 0.15, -0.1, 0.25])  # shifts, scales, angles
LEAST_RATIO, MOST_SECONDS, MOST_MEGABYTES = 100, 75, 1024


def processor_seconds() -> float:
    """The time of this process and of its children, since CmdStan runs as a child."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = processor_seconds()
    result = work()
    return processor_seconds() - began, result


def simulated(place: Scene, truth: np.ndarray) -> tuple[np.ndarray, ...]:
    reference = place.maps[2]
    floating = warp(place, reference, truth) + 0.2 * noise(place, 0, np.random.default_rng(0))
    return reference, floating, place.region, place.affine


def paper_sized() -> tuple[np.ndarray, ...]:
    """The paper's simulation on maps of 30 x 30 voxels."""
    place = scene(2)
    *maps, affine = simulated(place, paper_truth(place))
    return *(x[7:37, 22:52] for x in maps), affine @ [[1, 0, 7], [0, 1, 22], [0, 0, 1]]


def dense_data(target: Target) -> dict[str, Any]:
    data: dict[str, Any] = {**_stan.stan_data(target), "N": [], "level": [], "rho": []}
    for name, side in zip(("floating", "reference"), target.model.sides, strict=True):
        surface, present = side.other, np.isfinite(side.other.values)
        sites = surface.voxels(present)
        level, dual, _ = _kriging._solve(sites, surface.values[present], surface.range)
        data |= {f"{name}_sites": sites, f"{name}_dual": dual}
        for key, value in (("N", len(sites)), ("level", level), ("rho", 1 / surface.range)):
            data[key].append(value)
    return data


def plane() -> bool:
    """Both models have one posterior, so equal gradient counts give equal effective samples."""
    import stanli

    reference, floating, region, affine = maps = paper_sized()
    seconds, result = min(
        (timed(lambda: register(*maps, ONE)) for _ in range(3)), key=lambda x: x[0]
    )
    pair = make_pair(reference, floating, make_frame(region, affine, ONE.max_shift))
    prior, start = estimate_prior(pair, ONE)
    target = Target(build_model(pair, prior.transform, start), Lambdas(15, 1, 15, 1))
    dense = stanli.Model(Path(__file__).with_name("dense.stan"), dense_data(target))
    mode, root = target.approximate()
    draws = mode + np.random.default_rng(0).standard_normal((50, len(mode))) @ root.T
    costs, found = zip(*(timed(lambda q=q: dense.log_prob_grad(q)[0]) for q in draws), strict=True)
    apart = np.std([x - target.density(q)[0] for x, q in zip(found, draws, strict=True)])
    baseline = min(costs) * result.fit.gradients
    print(f"one fit, from the maps to the credible region: {seconds:.2f} s")
    print(f"  {result.fit.gradients} gradients, smallest effective sample {result.fit.ess:.0f}")
    print(f"dense kriging in stanli: {1000 * min(costs):.1f} ms a gradient, so {baseline:.0f} s")
    print(f"  the two log densities differ with a deviation of {apart:.2f} over the posterior")
    print(f"{baseline / seconds:.0f} times as fast")
    print(f"with 20 pairs of lambdas: {timed(lambda: register(*maps, PAPER))[0]:.1f} s")
    print(f"the anatomical posterior: {timed(lambda: register(*maps))[0]:.1f} s")
    return baseline >= LEAST_RATIO * seconds


def finer(place: Scene, factor: float) -> Scene:
    """The others' mean and one person's map, interpolated onto voxels `factor` times as fine."""
    chosen = np.delete(place.maps, 2, axis=0).mean(axis=0), place.maps[2]
    if factor == 1:
        return Scene(np.array(chosen), place.affine, place.region)
    shape = tuple(int(size * factor) for size in place.region.shape)
    maps = [ndimage.affine_transform(x, [1 / factor] * 3, 0, shape, order=1) for x in chosen]
    affine = place.affine @ np.diag([*[1 / factor] * 3, 1])
    region = np.linalg.norm(coordinates(shape, affine) - PEAK, axis=-1) <= RADIUS
    return Scene(np.array(maps), affine, region)


def volume(factor: float = 1.0) -> bool:
    place = finer(scene(3), factor)
    seconds, result = timed(lambda: register(*place.maps, place.region, place.affine))
    unit = 2**20 if sys.platform == "darwin" else 2**10
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(
        f"one person to the others' mean, {place.region.sum()} voxels: "
        f"{seconds:.1f} s, {megabytes:.0f} MB; R-hat {result.fit.rhat:.3f}, "
        f"smallest effective sample {result.fit.ess:.0f}"
    )
    if factor == 1:
        paper = timed(lambda: register(*place.maps, place.region, place.affine, PAPER))[0]
        print(
            f"the paper's model with its choice of lambdas takes {paper / seconds:.1f} times that"
        )
    return factor > 1 or (seconds < MOST_SECONDS and megabytes < MOST_MEGABYTES)


def cmdstan(model: Settings, dimensions: int) -> bool:
    """Both samplers must follow a large planted transform, and agree on its posterior."""
    _stan.compiled_program(model.posterior)
    place, draws, recovered = scene(dimensions), [], True
    truth = paper_truth(place) if dimensions == 2 else LARGE_IN_3D
    maps = simulated(place, truth)
    print(f"{model.posterior}, {dimensions}D:")
    for sampler in ("builtin", "cmdstan"):
        settings = replace(model, sampler=sampler)
        seconds, result = timed(partial(register, *maps, settings))
        error = largest_error(place, result, truth)
        print(f"  {sampler}: {seconds:.1f} s, worst voxel off by {error:.2f}", *result.problems)
        recovered &= result.converged and error < 1
        draws.append(result.gibbs_draws.reshape(-1, len(result.names)))
    ours, theirs = draws
    apart = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / ours.std(axis=0)
    ratios = theirs.std(axis=0) / ours.std(axis=0)
    print(
        f"  means within {apart.max():.2f} deviations; "
        f"ratios of deviations {ratios.min():.2f} to {ratios.max():.2f}",
        flush=True,
    )
    return recovered and apart.max() < 0.2


def samplers(draws_in_3d: int) -> bool:
    models = (Settings(), ONE)
    outcomes = [cmdstan(model, 2) for model in models]
    outcomes += [cmdstan(replace(model, draws=draws_in_3d), 3) for model in models]
    return all(outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        "plane": plane,
        "volume": volume,
        "large": lambda: volume(10 ** (1 / 3)),
        "cmdstan": lambda: samplers(given.draws_in_3d),
    }
    parser.add_argument("part", choices=parts)
    parser.add_argument("--draws-in-3d", type=int, default=Settings().draws, help="for cmdstan")
    given = parser.parse_args()
    sys.exit(not parts[given.part]())
