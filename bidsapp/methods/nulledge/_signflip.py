"""The published null, steps 5 to 9: flip the signs of each effect in the singular basis."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.nulledge._similarity import Similarity, correlation, measure
from bidsapp.methods.nulledge._space import Space, combine_edges, products, without

# Makes this many null similarities.
Sampler: TypeAlias = Callable[[np.random.Generator, int], Floats]


def random_signs(rng: np.random.Generator, count: int, components: int) -> Floats:
    """Draw 1 or -1 for each trait and singular component (count, 2, components)."""
    return 2.0 * rng.integers(0, 2, (count, 2, components), dtype=np.int8) - 1


def _in_singular_basis(
    separate: Floats,
    nuisance: Floats,
    squares: Floats,
    means: Floats,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Pearson's r at a cost linear in the participants: here G is diagonal less one outer product.

    The back-projected traits are not rescaled, since r does not depend on their scale.
    """
    flipped = separate * random_signs(rng, count, separate.shape[1])
    traits = without(flipped, nuisance)
    joint = np.linalg.pinv(traits @ flipped.mT, hermitian=True) @ traits
    shift = joint @ means
    return correlation((joint * squares) @ joint.mT - shift[:, :, None] * shift[:, None, :])


def _loadings(
    separate: Floats, basis: Floats, nuisance: Floats, rng: np.random.Generator, count: int
) -> Floats:
    """The loadings (draw, 2, participant) in the joint fit of the back-projected traits."""
    flipped = separate * random_signs(rng, count, separate.shape[1])
    flipped /= (separate**2).sum(axis=1, keepdims=True)
    traits = without(flipped.reshape(2 * count, -1) @ basis.T, nuisance).reshape(count, 2, -1)
    return np.linalg.pinv(traits @ traits.mT, hermitian=True) @ traits


def _from_gram(loadings: Sampler, gram: Floats, rng: np.random.Generator, count: int) -> Floats:
    return correlation(products(loadings(rng, count), gram))


def from_maps(
    loadings: Sampler,
    edges: Floats,
    scales: Floats,
    similarity: Similarity,
    held: Floats | None,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Build each draw's two maps and measure them, or else its one map against the `held` one."""
    maps = combine_edges(loadings(rng, count) / scales[:, None], edges)
    return np.array([measure(own[0], own[1] if held is None else held, similarity) for own in maps])


def sampler(space: Space, traits: Floats, scales: Floats, similarity: Similarity) -> Sampler:
    """`traits` (2, participant) are free of the covariates, and were divided by their `scales`."""
    squares, basis = space.spectrum
    separate = traits @ basis  # a trait of unit length is its own pseudoinverse
    loadings = partial(_loadings, separate, basis, space.nuisance)
    if similarity != "pearson":
        return partial(from_maps, loadings, space.edges, scales, similarity, None)
    if space.weights is not None:
        return partial(_from_gram, loadings, space.gram)
    means = np.sqrt(space.edges.shape[1]) * space.means @ basis
    return partial(_in_singular_basis, separate, basis.T @ space.nuisance, squares, means)
