"""The joint null: redraw both effects at once, as patterns with the residuals' structure.

It rejects too often where a trait has a real effect, which the matched null holds fixed.

Let the noise have the covariance S over edges, and let each trait's true effect be an independent
draw from tau_k S. The rows of the estimate B then have the covariance V + diag(tau), where
V = (X'X)^-1. With C = BB' in units of the noise's total variance, tau_k is max(0, C_kk - V_kk),
and the statistic is

    t = (C_12 - V_12) / sqrt(C_11 C_22 + C_12^2) = (r - r0) / sqrt(1 + r^2),

with r0 = V_12 / sqrt(C_11 C_22). Whitened by V + diag(tau), the rows of B are distributed as the
residuals are. So each draw puts them back among the residuals, fits the traits in a shuffled order
of participants, and gives that fit the covariance V + diag(tau). With no effects this is a
permutation test.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.nulledge._matched import as_correlations
from bidsapp.methods.nulledge._noise import NEGLIGIBLE, NO_NOISE
from bidsapp.methods.nulledge._signflip import Sampler, from_maps
from bidsapp.methods.nulledge._similarity import Similarity, correlation
from bidsapp.methods.nulledge._space import Space, products, without


def _power(matrices: Floats, exponent: float) -> Floats:
    """Raise symmetric matrices to a power. Their roots do not depend on the traits' order."""
    values, vectors = np.linalg.eigh(matrices)
    floor = NEGLIGIBLE * values[..., -1:]
    return (vectors * np.maximum(values, floor)[..., None, :] ** exponent) @ vectors.mT


@dataclass(frozen=True, eq=False)
class _JointFit:
    """The fit of k traits, one or two.

    `frame` (k, participant) is their orthonormal basis, and `whitened` the loadings of the whitened
    effects. `covariance` is V, `root` is that of V + diag(tau), and `observed` is BB'. `noise` is
    the residuals' total variance, and `total` the sum of squares of the residuals and the whitened
    effects.
    """

    gram: Floats
    nuisance: Floats
    frame: Floats
    whitened: Floats
    root: Floats
    covariance: Floats
    observed: Floats
    noise: float
    total: float
    dof: int

    def shuffle(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats, Floats]:
        """Draw null effects' loadings (draw, k, participant), their BB', and the noise left."""
        orders = rng.permuted(np.tile(np.arange(len(self.gram)), (count, 1)), axis=1)
        frames = without(self.frame[:, orders].swapaxes(0, 1), self.nuisance)
        # An order that turns a trait into a covariate has no fit, and counts as a tie.
        frames[np.linalg.eigvalsh(frames @ frames.mT)[:, 0] < NEGLIGIBLE] = self.frame
        frames = _power(frames @ frames.mT, -0.5) @ frames
        loadings = frames + (frames @ self.frame.T) @ (self.whitened - self.frame)
        inner = products(loadings, self.gram)
        noise = (self.total - np.trace(inner, axis1=1, axis2=2)) / self.dof
        return self.root @ loadings, self.root @ inner @ self.root, noise


def _fit(space: Space, traits: Floats) -> _JointFit:
    covariance = np.linalg.inv(traits @ traits.T)
    loadings, frame = covariance @ traits, _power(covariance, 0.5) @ traits
    modelled = np.vstack([space.nuisance.T, frame])
    dof = len(space.gram) - len(modelled)
    residual = float(np.trace(space.gram) - np.trace(products(modelled, space.gram)))
    if residual <= NEGLIGIBLE * np.trace(space.gram):
        raise MethodError(NO_NOISE)
    observed = products(loadings, space.gram)
    tau = np.maximum(np.diag(observed * dof / residual - covariance), 0)
    root = _power(covariance + np.diag(tau), 0.5)
    whitened = np.linalg.solve(root, loadings)
    total = residual + float(np.trace(products(whitened, space.gram)))
    fixed = space.gram, space.nuisance, frame, whitened, root, covariance
    return _JointFit(*fixed, observed, residual / dof, total, dof)


def _noise_correlation(fit: _JointFit, inner: Floats, noise: Floats | float) -> Floats:
    """r0: the part of r that the errors' covariance accounts for."""
    return fit.covariance[0, 1] * noise / np.sqrt(inner[..., 0, 0] * inner[..., 1, 1])


def _as_correlations(fit: _JointFit, inner: Floats, noise: Floats) -> Floats:
    """Give the r at which the observed maps would have each draw's t."""
    r = correlation(inner)
    t = (r - _noise_correlation(fit, inner, noise)) / np.hypot(1, r)
    return as_correlations(t, _noise_correlation(fit, fit.observed, fit.noise))


def _pair_pearson(fit: _JointFit, rng: np.random.Generator, count: int) -> Floats:
    return _as_correlations(fit, *fit.shuffle(rng, count)[1:])


def _pair_loadings(fit: _JointFit, rng: np.random.Generator, count: int) -> Floats:
    """Mix each pair of null effects to the observed lengths and the null's r."""
    loadings, inner, noise = fit.shuffle(rng, count)
    wanted = np.tile(fit.observed, (count, 1, 1))
    lengths = np.sqrt(np.diag(fit.observed).prod())
    wanted[:, 0, 1] = wanted[:, 1, 0] = lengths * _as_correlations(fit, inner, noise)
    return _power(wanted, 0.5) @ _power(inner, -0.5) @ loadings


def sampler(space: Space, traits: Floats, scales: Floats, similarity: Similarity) -> Sampler:
    """`traits` (2, participant) are free of the covariates, and were divided by their `scales`."""
    fit = _fit(space, traits)
    if similarity == "pearson":
        return partial(_pair_pearson, fit)
    return partial(from_maps, partial(_pair_loadings, fit), space.edges, scales, similarity, None)


def _map_pearson(fit: _JointFit, scores: Floats, rng: np.random.Generator, count: int) -> Floats:
    loadings, inner, _ = fit.shuffle(rng, count)
    return loadings[:, 0] @ scores / np.sqrt(inner[:, 0, 0])


def _map_loadings(fit: _JointFit, rng: np.random.Generator, count: int) -> Floats:
    """Scale each null effect to the observed length."""
    loadings, inner, _ = fit.shuffle(rng, count)
    return loadings * np.sqrt(fit.observed / inner)


def map_sampler(
    space: Space, trait: Floats, scales: Floats, other: Floats, similarity: Similarity
) -> Sampler:
    """Hold another study's map fixed, and draw the effect of `trait` (1, participant)."""
    fit = _fit(space, trait)
    if similarity == "pearson":
        return partial(_map_pearson, fit, space.score_map(other))
    return partial(from_maps, partial(_map_loadings, fit), space.edges, scales, similarity, other)
