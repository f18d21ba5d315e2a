"""A group's template, from which any one participant can be taken out again."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, unmasked
from bidsapp.methods.errors import MethodError


def _contribution(maps: ArrayLike, shape: tuple[int, ...] | None) -> tuple[Floats, Floats]:
    """Give a participant's weighted maps and their weights, which depend on nobody else."""
    values = np.atleast_2d(np.asarray(unmasked(maps), dtype=float))
    if values.ndim != 2 or shape not in (None, values.shape):
        raise MethodError(
            f"A participant's maps have the shape {values.shape}, and the template {shape}. Give "
            "everyone the same maps and voxels, with NaN for those that they lack."
        )
    present = np.isfinite(values)
    spreads = [row[known].var() for row, known in zip(values, present, strict=True) if known.any()]
    spread = np.mean(spreads) if spreads else 0.0
    weights = present / spread if spread > 0 else np.zeros(values.shape)
    return np.where(present, values, 0) * weights, weights


@dataclass(frozen=True, eq=False)
class MeanTemplate:
    """The weighted mean of a group's maps as they lie in anatomical alignment.

    Attributes
    ----------
    mean : array (map, voxel)
        NaN where nobody has data.
    weights : array (map, voxel)
        The sum of the participants' weights.
    counts : array (map, voxel)
        The number of participants who have data.

    Notes
    -----
    A participant's weight is the inverse of their maps' mean variance over the voxels, so that a
    noisy participant counts less. Since it depends on nobody else, and nobody is moved, `without`
    gives exactly the template that the others alone would give. A template of aligned maps could
    not, for each of the others would have been aligned to this participant too.

    Examples
    --------
    >>> group = np.random.default_rng(0).standard_normal((5, 2, 100))
    >>> others = MeanTemplate.of(group).without(group[0])
    >>> np.allclose(others, MeanTemplate.of(group[1:]).mean)
    True
    """

    mean: Floats
    weights: Floats
    counts: Floats

    @classmethod
    def of(cls, group: Iterable[ArrayLike]) -> "MeanTemplate":
        """Average the maps (map, voxel) of each participant of `group`, reading one at a time."""
        sums = None
        for maps in group:
            weighted, weights = _contribution(maps, None if sums is None else sums.shape[1:])
            if sums is None:
                sums = np.zeros((3, *weights.shape))
            for total, part in zip(sums, (weighted, weights, weights > 0), strict=True):
                total += part
        if sums is None:
            raise MethodError("A template needs at least one participant.")
        return cls(sums[0] / np.where(sums[2] > 0, sums[1], np.nan), sums[1], sums[2])

    def without(self, maps: ArrayLike) -> Floats:
        """Give the mean (map, voxel) without the member who gave these `maps` (map, voxel)."""
        weighted, weights = _contribution(maps, self.mean.shape)
        has_others = self.counts > (weights > 0)
        left = np.where(has_others, self.weights - weights, np.nan)
        return (self.mean * self.weights - weighted) / left
