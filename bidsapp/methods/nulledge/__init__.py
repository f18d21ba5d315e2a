"""Whether two traits have alike effects on the edges of people's connectomes.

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
    """Test the similarity of the effects of `x1` and `x2` (people,) on `edges` (people, edge).

    An intercept is added to `covariates` (people, k). `EdgeModel` explains the other arguments,
    and shares the costly steps between several tests.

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
