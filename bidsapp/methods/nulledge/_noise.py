"""How much of the effects' inner products is noise.

Effects are weighted sums of participants' edges, B = L Y, so their inner products are C = L G L',
with G the edges' Gram matrix. Noise adds L W L' to C, where W holds the expected inner products of
the participants' noise. W is diagonal, or has a square for each block of related participants. It
is estimated from the residuals, for each participant apart, because some are far noisier than
others and motion goes with that. The estimate is Bell and McCaffrey's (2002): with M the
residual-forming matrix, a block's square is that of M G M, between inverse roots of that of M.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.nulledge._space import Space, without

NEGLIGIBLE = 1e-12
NO_NOISE = (
    "The traits and covariates explain the edges exactly, so there is no noise to build the null "
    "from. Check that the edges are each participant's own."
)
# Where M is smaller than this, the model fits a participant exactly, and leaves no residual.
_NO_RESIDUAL = 1e-8


@dataclass(frozen=True, eq=False)
class TraitFit:
    """The least-squares fit of k traits, one or two, to n participants.

    Attributes
    ----------
    loadings : (k, n)
        L, each participant's weight in each effect.
    basis : (n, rank)
        Orthonormal columns that span the covariates and the traits.
    observed : (k, k)
        C.
    noise : (n, n)
        W.
    residual : float
        The residuals' sum of squares.
    influence : (k, n)
        L times the inverse roots of M: the weights that make residuals stand for the noise.
    unchecked : bool
        Whether an effect rests on a participant or block that has no residual.
    """

    loadings: Floats
    basis: Floats
    observed: Floats
    noise: csr_array
    residual: float
    influence: Floats
    unchecked: bool

    @property
    def error(self) -> Floats:
        """L W L' (k, k): the part of C that is noise."""
        return np.asarray(self.loadings @ (self.noise @ self.loadings.T))

    def scores(self, loadings: Floats, gram: Floats) -> Floats:
        """Give the inner products (..., n) of the residuals with the maps that `loadings` make.

        A participant's noise is in both, and what it adds by meeting itself is taken out.
        """
        return without(loadings @ gram - loadings @ self.noise, self.basis)


def _members(units: Ints) -> Iterator[Ints]:
    """Give the participants (unit, size) of all the units of one size, for each size."""
    order = np.argsort(units, kind="stable")
    sizes = np.bincount(units)[units[order]]
    for size in np.unique(sizes):
        yield order[sizes == size].reshape(-1, size)


def fit_traits(space: Space, traits: Floats, units: Ints) -> TraitFit | None:
    """Fit `traits` (k, n), which are free of the covariates. Give None if no noise is left.

    Participants with different `units` (n,) have independent noise.
    """
    gram = space.gram
    loadings = np.linalg.solve(traits @ traits.T, traits)
    basis = np.hstack([space.nuisance, np.linalg.qr(traits.T).Q])
    mapped = gram @ basis
    modelled = basis.T @ mapped
    residual = float(np.trace(gram) - np.trace(modelled))
    if residual <= NEGLIGIBLE * np.trace(gram):
        return None
    pooled = residual / (len(basis) - basis.shape[1])
    half = mapped - basis @ modelled / 2  # M G M = G - basis half' - half basis'

    squares, places = [], []
    influence, unseen = np.empty_like(loadings), np.zeros(len(loadings))
    for members in _members(units):
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        cross = basis[members] @ half[members].mT
        residuals = gram[rows, columns] - cross - cross.mT
        shares, axes = np.linalg.eigh(np.eye(members.shape[1]) - basis[members] @ basis[members].mT)
        seen = (shares > _NO_RESIDUAL)[:, None, :]
        inverse_root = (axes * seen / np.sqrt(np.maximum(shares, _NO_RESIDUAL))[:, None]) @ axes.mT
        fitted_exactly = (axes * ~seen) @ axes.mT
        # Noise that leaves no residual is taken to be as large as the others'.
        squares.append((inverse_root @ residuals @ inverse_root + pooled * fitted_exactly).ravel())
        places.append([rows.ravel(), columns.ravel()])
        own = loadings[:, members]
        influence[:, members] = np.einsum("kui,uij->kuj", own, inverse_root)
        unseen += np.einsum("kui,uij,kuj->k", own, fitted_exactly, own)

    noise = csr_array((np.concatenate(squares), tuple(np.hstack(places))), shape=gram.shape)
    unchecked = bool((unseen > _NO_RESIDUAL * (loadings**2).sum(axis=1)).any())
    observed = loadings @ gram @ loadings.T
    return TraitFit(loadings, basis, observed, noise, residual, influence, unchecked)
