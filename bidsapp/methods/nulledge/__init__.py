"""Whether two traits have alike effects on the edges of participants' connectomes.

The model, its projections and the `signflip` null are those of nulledge, by the Dosenbach and
Greene laboratories (github.com/DosenbachGreene/nulledge). That null rejects too often when the
traits are correlated; the `matched` null does not.
"""

from numpy.typing import ArrayLike

from bidsapp.methods.nulledge._comparison import Comparison, Method
from bidsapp.methods.nulledge._corrected import CorrectedSimilarity
from bidsapp.methods.nulledge._model import EdgeModel, null_space
from bidsapp.methods.nulledge._similarity import Similarity

__all__ = ["Comparison", "CorrectedSimilarity", "EdgeModel", "compare_effects", "null_space"]


def compare_effects(
    edges: ArrayLike,
    x1: ArrayLike,
    x2: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    method: Method,
    draws: int,
    seed: int,
    similarity: Similarity = "pearson",
    weights: ArrayLike | None = None,
    blocks: ArrayLike | None = None,
    whole_blocks: bool = False,
) -> Comparison:
    """Test whether two traits have alike effects on the edges, in one call.

    For several tests of the same edges use `EdgeModel`, which shares the costly steps.

    Parameters
    ----------
    edges : array (participant, edge)
        Each participant's connectivity, such as the Fisher z of a matrix's upper triangle: finite,
        with three edges or more.
    x1, x2 : array (participant,)
        The two traits, which are fitted together.
    covariates : array (participant,) or (participant, k), optional
        What is adjusted for. An intercept is always added.
    method : {"matched", "joint", "signflip"}
        The null. Report `matched`. See the notes of `EdgeModel.compare`.
    draws : int
        The number of null values. With 0 there is no p.
    seed : int
        Fixes the draws.
    similarity : {"pearson", "spearman"} or callable
        How alike two maps are, as in `EdgeModel`.
    weights : array (edge,), optional
        Weights for Pearson's r, none negative.
    blocks : array (participant,), optional
        The labels of exchangeability blocks, as in `EdgeModel`.
    whole_blocks : bool
        Flip each block as one, as in `EdgeModel`.

    Returns
    -------
    Comparison
        The effects, their similarity and its p value.

    Raises
    ------
    MethodError
        Where `EdgeModel` or its `compare` does.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x1, x2 = rng.standard_normal((2, 50))
    >>> edges = np.outer(x1 + x2, rng.standard_normal(300)) + rng.standard_normal((50, 300))
    >>> compare_effects(edges, x1, x2, method="matched", draws=999, seed=0).p
    0.002
    """
    model = EdgeModel(
        edges,
        covariates,
        similarity=similarity,
        weights=weights,
        blocks=blocks,
        whole_blocks=whole_blocks,
    )
    return model.compare(x1, x2, method=method, draws=draws, seed=seed)
