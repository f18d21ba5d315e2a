"""The linear model of edges on traits and covariates, and its tests."""

from collections.abc import Sequence
from functools import partial
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, Mapper, Progress, require_whole, slices
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import RANK_TOLERANCE, column_norms
from bidsapp.methods.nulledge import _checks, _joint, _matched, _signflip
from bidsapp.methods.nulledge._blocks import as_blocks
from bidsapp.methods.nulledge._comparison import Comparison, Method, conclude, least_p
from bidsapp.methods.nulledge._corrected import CorrectedSimilarity, correct
from bidsapp.methods.nulledge._noise import NO_NOISE, TraitFit, fit_traits
from bidsapp.methods.nulledge._signflip import Sampler
from bidsapp.methods.nulledge._similarity import Similarity, measure
from bidsapp.methods.nulledge._space import Space, combine_edges, score_edges, without

DRAWS_AT_ONCE = 250
_MAP_CELLS_AT_ONCE = 2**23
_FEWEST_DOF = 2
# The nulls work with squares, so they need a wider margin than a least-squares fit does.
_COLLINEAR = 1e-5
# A map that varies by less than this share of its size is flat.
_FLAT = 1e-9


def null_space(covariates: ArrayLike) -> Floats:
    """Give the space of traits that are free of an intercept and the covariates.

    Parameters
    ----------
    covariates : array (participant,) or (participant, k)
        Finite numbers. Columns may repeat each other.

    Returns
    -------
    array (participant, participants - rank)
        Orthonormal columns, orthogonal to the intercept and the covariates. The rank is theirs.

    Examples
    --------
    >>> null_space([1.0, 2.0, 4.0, 8.0]).shape
    (4, 2)
    """
    basis = _checks.nuisance_basis(_checks.as_columns(covariates, "covariates", None))
    return np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]


def _batch(samplers: Sequence[Sampler], seed: int, draws: slice) -> Floats:
    """Make some of the draws (sampler, draw), from a random stream of their own."""
    rng = np.random.default_rng([seed, draws.start])
    return np.array([sampler(rng, draws.stop - draws.start) for sampler in samplers])


class EdgeModel:
    """Participants' edges, adjusted for covariates, on which traits' effects are compared.

    Parameters
    ----------
    edges : array (participant, edge)
        Each participant's connectivity, such as the Fisher z of a matrix's upper triangle: finite,
        with three edges or more. They are not copied, and must not change while the model is in
        use.
    covariates : array (participant,) or (participant, k), optional
        What is adjusted for. An intercept is always added.
    similarity : {"pearson", "spearman"} or callable
        How alike two maps are. A function is given two arrays (edge,), and returns one number.
    weights : array (edge,), optional
        Weights for Pearson's r, none negative.
    blocks : array (participant,), optional
        The labels of exchangeability blocks, such as sites. Traits are shuffled only within them.
        Differences between blocks then cannot be tested, so the blocks join the covariates.
    whole_blocks : bool
        Flip the sign of a trait in each block as one, and do not adjust for the blocks. This is for
        related participants, such as families, which may differ in size.
    mapper : callable
        Works as `map` does, and may run the heavy pieces side by side.

    Raises
    ------
    MethodError
        If an array has the wrong shape or is not finite, or the edges do not vary.

    Notes
    -----
    With the edges Y, the traits X and the covariates Z, the model is Y = X B + Z A + noise. Each
    row of B is a trait's effect: a map with a value for each edge.
    """

    def __init__(
        self,
        edges: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        similarity: Similarity = "pearson",
        weights: ArrayLike | None = None,
        blocks: ArrayLike | None = None,
        whole_blocks: bool = False,
        mapper: Mapper = map,
    ) -> None:
        values = _checks.as_edges(edges)
        self._participants, self._edge_count = values.shape
        if not callable(similarity) and similarity not in ("pearson", "spearman"):
            raise MethodError(f"similarity is {similarity!r}; use pearson, spearman or a function.")
        if weights is not None and similarity != "pearson":
            raise MethodError("Weights apply to Pearson's r only; drop them or the similarity.")
        given = np.empty((self._participants, 0)) if covariates is None else covariates
        columns = _checks.as_columns(given, "covariates", self._participants)
        self._blocks = as_blocks(blocks, whole_blocks, self._participants)
        self._has_blocks = blocks is not None
        nuisance = _checks.nuisance_basis(np.hstack([columns, self._blocks.covariates]))
        checked = None if weights is None else _checks.as_weights(weights, self._edge_count)
        self._space = Space(values, nuisance, checked, mapper)
        self._similarity = similarity

    def _adjusted(self, traits: Floats) -> tuple[Floats, Floats]:
        """Give traits (participant, k) as unit rows free of the covariates, and their lengths."""
        shifted = traits - traits[:1]
        rows = without(shifted.T, self._space.nuisance)
        scales = np.linalg.norm(rows, axis=1)
        if (scales <= RANK_TOLERANCE * column_norms(shifted)).any():
            if self._blocks.covariates.size:
                raise MethodError(
                    "A trait is constant within each block, or the covariates explain the rest of "
                    "it, so shuffling within blocks cannot test it; flip whole blocks instead."
                )
            raise MethodError(
                "A trait is constant, or the covariates explain all of it; use another trait, "
                "fewer covariates or more participants."
            )
        rows /= scales[:, None]
        if np.linalg.matrix_rank(rows, tol=_COLLINEAR) < len(rows):
            raise MethodError(
                "The traits are collinear once the covariates are removed, so their effects "
                "cannot be told apart; use other traits."
            )
        return rows, scales

    def forward_project(self, traits: ArrayLike) -> Floats:
        """Fit traits together, for their effects on the edges.

        Parameters
        ----------
        traits : array (participant, k) or (participant,)
            One column for each trait.

        Returns
        -------
        array (k, edge) or (edge,)
            B = X^+ Y, where X is what the covariates leave of the traits. It is in the edges' units
            for each unit of a trait.

        Raises
        ------
        MethodError
            If a trait is constant, or explained by the others and the covariates.
        """
        rows, scales = self._adjusted(_checks.as_columns(traits, "traits", self._participants))
        effects = combine_edges(np.linalg.pinv(rows.T) / scales[:, None], self._space.edges)
        return effects[0] if np.ndim(traits) == 1 else effects

    def back_project(self, effects: ArrayLike) -> Floats:
        """Infer the traits that would have these effects.

        Parameters
        ----------
        effects : array (k, edge) or (edge,)
            One row for each map.

        Returns
        -------
        array (participant, k) or (participant,)
            Traits that are free of the covariates.

        Raises
        ------
        MethodError
            If the maps are zero, collinear, or the covariates' own.

        Notes
        -----
        If any traits have these effects in these participants, `forward_project` of the result
        returns them. With fewer edges than participants many traits would, and this gives the one
        whose loadings on participants are least.
        """
        maps = _checks.as_columns(np.transpose(effects), "effects", self._edge_count, "edges").T
        squares, basis = self._space.spectrum
        used = squares > squares[0] * self._participants * np.finfo(float).eps
        inverse = np.divide(1, squares, out=np.zeros_like(squares), where=used)
        loadings = (score_edges(maps, self._space.edges) @ basis * inverse) @ basis.T
        # Loadings that the edges cannot see cancel, where they can, the part along the covariates.
        nuisance = self._space.nuisance
        unseen = nuisance - basis @ (used[:, None] * (basis.T @ nuisance))
        left, singular, right = np.linalg.svd(unseen, full_matrices=False)
        free = singular > _COLLINEAR
        loadings -= (loadings @ nuisance @ right[free].T / singular[free]) @ left[:, free].T
        lengths = column_norms(loadings.T)
        units = loadings / lengths[:, None]
        if np.linalg.matrix_rank(without(units, nuisance), tol=RANK_TOLERANCE) < len(maps):
            raise MethodError(
                "No traits have these effects: they are zero, collinear, or the covariates' own. "
                "Give other maps."
            )
        traits = without(np.linalg.pinv(units).T, nuisance).T / lengths
        return traits[:, 0] if np.ndim(effects) == 1 else traits

    def _check(self, method: str, draws: int, seed: int) -> None:
        """Check a test's arguments, and that there are enough participants for it."""
        if method not in get_args(Method):
            raise MethodError(f"method is {method!r}; use joint, matched or signflip.")
        require_whole(draws, "draws")
        require_whole(seed, "seed")
        if draws and self._has_blocks and method != "matched":
            raise MethodError(f"The {method} null cannot keep to blocks; use the matched one.")
        needed = self._space.nuisance.shape[1] + 2 + _FEWEST_DOF
        if self._participants < needed:
            adjusted = "covariates and blocks" if self._blocks.covariates.size else "covariates"
            raise MethodError(
                f"With these {adjusted} the test needs {needed} participants, and there are "
                f"{self._participants}; use more participants or fewer {adjusted}."
            )

    def _observed(self, effects: Floats) -> float:
        """Give the similarity of the two `effects` (2, edge), neither of which may be flat."""
        weights = self._space.weights
        counted = effects if weights is None else effects[:, weights > 0]
        if (np.ptp(counted, axis=1) <= _FLAT * np.abs(counted).max(axis=1)).any():
            raise MethodError("A map is the same at every edge, so it has no pattern to compare.")
        return measure(effects[0], effects[1], self._similarity, weights)

    def _draw(
        self, samplers: Sequence[Sampler], draws: int, seed: int, progress: Progress | None
    ) -> Floats:
        """Give each sampler's null (sampler, draw)."""
        if not draws:
            return np.empty((1, 0))
        width = DRAWS_AT_ONCE
        if self._similarity != "pearson":
            width = max(min(width, _MAP_CELLS_AT_ONCE // self._edge_count), 1)
        batches = []
        for batch in self._space.mapper(partial(_batch, samplers, seed), slices(draws, width)):
            batches.append(batch)
            if progress:
                progress(batch.shape[1])
        nulls = np.hstack(batches)
        if not np.isfinite(nulls).all():
            raise MethodError("The edges vary too little between participants to draw a null.")
        return nulls

    def _corrected(
        self, fit: TraitFit | None, map_scores: Floats | None = None
    ) -> CorrectedSimilarity:
        if self._similarity != "pearson":
            return CorrectedSimilarity(reason="only Pearson's r can be corrected for noise")
        if fit is None:
            return CorrectedSimilarity(reason="the model leaves no residuals to estimate noise by")
        return correct(self._space.gram, fit, self._blocks.units, map_scores)

    def _matched_samplers(
        self, fit: TraitFit | None, effects: Floats, map_scores: Floats | None = None
    ) -> list[Sampler]:
        if fit is None:
            raise MethodError(NO_NOISE)
        if map_scores is None:
            nulls = _matched.pair_nulls(self._space.gram, fit, self._blocks)
        else:
            nulls = _matched.map_nulls(self._space, fit, self._blocks, map_scores)
        return _matched.samplers(nulls, self._space.edges, effects, self._similarity)

    def compare(
        self,
        x1: ArrayLike,
        x2: ArrayLike,
        *,
        method: Method,
        draws: int,
        seed: int,
        progress: Progress | None = None,
    ) -> Comparison:
        """Fit two traits together, and test the similarity of their effects.

        Parameters
        ----------
        x1, x2 : array (participant,)
            The two traits, which are fitted together.
        method : {"matched", "joint", "signflip"}
            The null. Report `matched`. See the notes.
        draws : int
            The number of null values. With 0 there is no p.
        seed : int
            Fixes the draws.
        progress : callable, optional
            Called with each count of draws done.

        Returns
        -------
        Comparison
            The effects, their similarity and its two-sided p value.

        Raises
        ------
        MethodError
            If a trait is constant or explained by the others and the covariates, there are too few
            participants, a map is flat, or the null cannot keep to the blocks.

        Notes
        -----
        With C the inner products of the centred effects, and N the part of them that is noise,
        `matched` and `joint` test:

            t = (C_12 - N_12) / sqrt(C_11 C_22 + C_12^2)

        - `matched` holds each effect in turn, redraws the other from the residuals, and takes the
          larger p. It alone can keep to blocks.
        - `joint` redraws both at once. It rejects too often where a trait has a real effect.
        - `signflip` is the published null, which flips the signs of each effect in the edges'
          singular basis. It rejects too often where the traits are correlated.

        References
        ----------
        - Berger RL (1982). Multiparameter hypothesis testing and acceptance sampling. Technometrics
          24:295-300.
        - Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with
          multi-stage samples. Survey Methodology 28:169-181.
        """
        self._check(method, draws, seed)
        first = _checks.as_vector(x1, "x1", self._participants)
        second = _checks.as_vector(x2, "x2", self._participants)
        traits = np.column_stack([first, second])
        effects = self.forward_project(traits)
        r = self._observed(effects)
        rows, scales = self._adjusted(traits)
        fit, corrected, samplers = None, None, []
        if method != "signflip":
            fit = fit_traits(self._space, rows, self._blocks.units)
            corrected = self._corrected(fit)
        if draws and method == "matched":
            samplers = self._matched_samplers(fit, effects)
        elif draws:
            prepare = _joint.sampler if method == "joint" else _signflip.sampler
            samplers = [prepare(self._space, rows, scales, self._similarity)]
        nulls = self._draw(samplers, draws, seed, progress)
        floor = least_p(method, draws, map(self._blocks.count, traits.T))
        return conclude(method, r, effects, nulls, floor, corrected)

    def compare_map(
        self,
        x: ArrayLike,
        edge_map: ArrayLike,
        *,
        method: Method,
        draws: int,
        seed: int,
        progress: Progress | None = None,
    ) -> Comparison:
        """Test a trait's effect against a map that was estimated in other participants.

        Parameters
        ----------
        x : array (participant,)
            The trait.
        edge_map : array (edge,)
            The other study's effect, over the same edges.
        method : {"matched", "joint", "signflip"}
            The null. Report `matched`. See the notes.
        draws : int
            The number of null values. With 0 there is no p.
        seed : int
            Fixes the draws.
        progress : callable, optional
            Called with each count of draws done.

        Returns
        -------
        Comparison
            Its `effects` are the trait's and then the map.

        Raises
        ------
        MethodError
            If a trait is constant or explained by the others and the covariates, there are too few
            participants, a map is flat, or the null cannot keep to the blocks.

        Notes
        -----
        `matched` and `joint` compare the trait's own effect with the map as it is. `matched`
        redraws each of the two in turn, and `joint` only the effect. `signflip` back-projects the
        map to a trait and fits the two together, so its r and effects are different ones.
        """
        self._check(method, draws, seed)
        trait = _checks.as_vector(x, "x", self._participants)
        other = _checks.as_vector(edge_map, "edge_map", self._edge_count, "edges")
        effects = np.array([self.forward_project(trait), other])
        r = self._observed(effects)
        if method == "signflip":
            inferred = self.back_project(other)
            return self.compare(
                trait, inferred, method=method, draws=draws, seed=seed, progress=progress
            )
        row, scale = self._adjusted(trait[:, None])
        fit = fit_traits(self._space, row, self._blocks.units)
        map_scores = self._space.score_map(other)
        samplers = []
        if draws and method == "matched":
            samplers = self._matched_samplers(fit, effects, map_scores)
        elif draws:
            samplers = [_joint.map_sampler(self._space, row, scale, other, self._similarity)]
        nulls = self._draw(samplers, draws, seed, progress)
        floor = least_p(method, draws, [self._blocks.count(trait)])
        return conclude(method, r, effects, nulls, floor, self._corrected(fit, map_scores))
