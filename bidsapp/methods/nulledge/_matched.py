"""The matched null: hold one map as it is, and redraw the other.

Two effects are unrelated if either is absent, or is a random pattern with the network structure of
the residuals, whatever the other is. A real effect is seldom such a pattern: that of motion lies
along the few components in which participants differ most, and so resembles noise more than noise
does. Each map is therefore held in turn, and the test takes the larger of the two p values, which
is valid if either null is true (an intersection-union test; Berger 1982).

With C the effects' inner products and N the part of them that is noise, the statistic is

    t = (C_12 - N_12) / sqrt(C_11 C_22 + C_12^2) = (r - r0) / sqrt(1 + r^2),

with r0 = N_12 / sqrt(C_11 C_22). To redraw b_2, it is shrunk to the size of its noise and put back
among the residuals. Each draw fits them on a rearranged trait, and undoes the shrinking. The errors
of b_1 and b_2 are correlated, so what is held is b_1 - k b_2, with the slope k that makes it
independent of b_2. Gaussian draws on the residuals' eigenvalues have the same aim, but reject too
often with few participants or skewed traits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.nulledge._blocks import Blocks
from bidsapp.methods.nulledge._noise import NEGLIGIBLE, TraitFit
from bidsapp.methods.nulledge._signflip import Sampler
from bidsapp.methods.nulledge._similarity import Similarity, measure_against, standardise
from bidsapp.methods.nulledge._space import Space, combine_edges, without

# Makes this many null values of Pearson's r, and the loadings (draw, n) of the redrawn maps.
Redraw: TypeAlias = Callable[[np.random.Generator, int], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class _Pool:
    """The residuals and one trait's shrunken effect, from which that effect is redrawn.

    `frame` (n,) is the effect's loadings at unit length, and `length` their own. `shrinkage`
    brings the effect to the size of its noise, and is 1 for one that is no larger.
    """

    gram: Floats
    fit: TraitFit
    blocks: Blocks
    frame: Floats
    length: float
    shrinkage: float

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Give rearranged frames (draw, n), and the loadings of the null effects that they fit."""
        frames = self.blocks.rearrange(self.frame, rng, count)
        frames = without(frames, self.fit.basis) + np.outer(frames @ self.frame, self.frame)
        # A rearrangement that turns the trait into a covariate has no fit, and counts as a tie.
        frames[_dot(frames, frames) < NEGLIGIBLE] = self.frame
        frames /= np.linalg.norm(frames, axis=1, keepdims=True)
        shrunken = frames - (1 - self.shrinkage) * np.outer(frames @ self.frame, self.frame)
        return frames, shrunken * (self.length / self.shrinkage)


def _pool(gram: Floats, fit: TraitFit, blocks: Blocks, trait: int) -> _Pool:
    length = float(np.linalg.norm(fit.loadings[trait]))
    error, observed = fit.error[trait, trait], fit.observed[trait, trait]
    shrinkage = float(np.sqrt(error / max(observed, error)))
    return _Pool(gram, fit, blocks, fit.loadings[trait] / length, length, shrinkage)


def _dot(first: Floats, second: Floats) -> Floats:
    """The inner product of each row of `first` with the same row of `second`."""
    return np.asarray(np.einsum("ij,ij->i", first, second))


def as_correlations(t: Floats, r0: Floats | float) -> Floats:
    """Give the r at which the observed maps, whose noise accounts for `r0`, would have each t.

    With r = tan(a), t is sin(a) - r0 cos(a), which can be solved for a.
    """
    angle = np.arctan(r0) + np.arcsin(np.clip(t / np.hypot(1, r0), -1, 1))
    return np.tan(np.clip(angle, -np.pi / 4, np.pi / 4))


def _redraw_in_pair(
    pool: _Pool, trait: int, rng: np.random.Generator, count: int
) -> tuple[Floats, Floats]:
    """Redraw the effect of `trait`, 0 or 1, and hold what is independent of it in the other's."""
    fit, gram, error = pool.fit, pool.gram, pool.fit.error
    size = error[trait, trait] / pool.shrinkage**2
    slope = error[0, 1] / size
    held = fit.loadings[1 - trait] - slope * fit.loadings[trait]
    held_scores = held @ gram

    frames, drawn = pool.draw(rng, count)
    drawn_square = _dot(drawn @ gram, drawn)
    # The residuals' scores leave out the frame's own direction, which holds the observed effect.
    scores = fit.scores(held, gram) + (held_scores @ pool.frame) * pool.frame
    shared = drawn @ scores
    other_square = held_scores @ held + 2 * slope * shared + slope**2 * drawn_square
    product = shared + slope * drawn_square

    # A draw's noise is estimated as the data's was: from what its fit leaves of the pool.
    to_pool = (pool.shrinkage / pool.length) ** 2
    left = 1 + (fit.observed[trait, trait] - drawn_square) * to_pool / fit.residual
    drawn_error = left * _dot(frames @ fit.noise, frames) / to_pool
    t = (product - slope * drawn_error) / np.sqrt(abs(other_square) * drawn_square + product**2)
    r0 = error[0, 1] / np.sqrt(fit.observed[0, 0] * fit.observed[1, 1])
    return as_correlations(t, r0), drawn


def pair_nulls(gram: Floats, fit: TraitFit, blocks: Blocks) -> list[Redraw]:
    """The nulls that redraw the first effect, and the second."""
    return [partial(_redraw_in_pair, _pool(gram, fit, blocks, trait), trait) for trait in (0, 1)]


def _redraw_effect(
    pool: _Pool, map_scores: Floats, rng: np.random.Generator, count: int
) -> tuple[Floats, Floats]:
    """Redraw a trait's effect, and hold another study's map."""
    _, drawn = pool.draw(rng, count)
    return drawn @ map_scores / np.sqrt(_dot(drawn @ pool.gram, drawn)), drawn


def _redraw_map(
    gram: Floats,
    nuisance: Floats,
    fit: TraitFit,
    map_scores: Floats,
    rng: np.random.Generator,
    count: int,
) -> tuple[Floats, Floats]:
    """Draw the maps that a trait without any effect would have in participants such as these.

    That trait is unknown, so its values are Gaussian. Its study did not adjust for ours, so our
    trait's effect stays in the edges that are mixed. The map joins them, at a participant's size,
    as the observation must be among the draws.
    """
    loadings, square = fit.loadings[0], fit.observed[0, 0]
    total = fit.residual + square / (loadings @ loadings)
    size = np.sqrt(total / (len(gram) - nuisance.shape[1]))
    drawn = without(rng.standard_normal((count, len(gram))), nuisance)
    of_map = size * rng.standard_normal(count)
    product = drawn @ (loadings @ gram - loadings @ fit.noise) + of_map * (loadings @ map_scores)
    drawn_square = _dot(drawn @ gram, drawn) + 2 * of_map * (drawn @ map_scores) + of_map**2
    return np.clip(product / np.sqrt(square * drawn_square), -1, 1), drawn


def map_nulls(space: Space, fit: TraitFit, blocks: Blocks, map_scores: Floats) -> list[Redraw]:
    """The nulls that redraw a trait's effect, and another study's map.

    `map_scores` (n,) are the inner products of the participants' edges with the standardised map.
    """
    return [
        partial(_redraw_effect, _pool(space.gram, fit, blocks, 0), map_scores),
        partial(_redraw_map, space.gram, space.nuisance, fit, map_scores),
    ]


def _pearson(redraw: Redraw, rng: np.random.Generator, count: int) -> Floats:
    return redraw(rng, count)[0]


def _from_maps(
    redraw: Redraw,
    edges: Floats,
    effects: Floats,
    redrawn: int,
    similarity: Similarity,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Build each draw's map, with the observed mean and length and the draw's r, and measure it."""
    held, replaced = effects[1 - redrawn], effects[redrawn]
    along, mean = standardise(held, None), replaced.mean()
    length = np.linalg.norm(replaced - mean)
    measure = measure_against(held, similarity, held_first=redrawn == 1)
    correlations, loadings = redraw(rng, count)
    similarities = []
    for r, drawn in zip(correlations, combine_edges(loadings, edges), strict=True):
        across = standardise(drawn - (drawn @ along) * along, None)
        similarities.append(
            measure(mean + length * (r * along + np.sqrt(max(1 - r**2, 0)) * across))
        )
    return np.array(similarities)


def samplers(
    nulls: list[Redraw], edges: Floats, effects: Floats, similarity: Similarity
) -> list[Sampler]:
    """Put on the scale of `similarity` the `nulls` that redraw each of `effects` (2, edge)."""
    if similarity == "pearson":
        return [partial(_pearson, null) for null in nulls]
    return [
        partial(_from_maps, null, edges, effects, redrawn, similarity)
        for redrawn, null in enumerate(nulls)
    ]
