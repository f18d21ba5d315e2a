"""A group's template, from which any one participant can be taken out again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, unmasked
from bidsapp.methods.errors import MethodError


def _checked(maps: ArrayLike, shape: tuple[int, ...] | None) -> Floats:
    values = np.atleast_2d(np.asarray(unmasked(maps)))
    if values.ndim != 2 or shape not in (None, values.shape):
        raise MethodError(
            f"A participant's maps have the shape {values.shape}, and the template {shape}. Give "
            "everyone the same maps and voxels, with NaN for those that they lack."
        )
    return values


def _contributions(maps: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Give each of a participant's maps weighted, and its weights, which depend on nobody else.

    They come one at a time, since a film's would take gigabytes in double precision.
    """
    known = (row[np.isfinite(row)].astype(float) for row in maps)
    spreads = [values.var() for values in known if len(values)]
    spread = np.mean(spreads) if spreads else 0.0
    for row in maps:
        present = np.isfinite(row)
        weights = present / spread if spread > 0 else np.zeros(row.shape)
        yield np.where(present, row, 0) * weights, weights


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
            values = _checked(maps, None if sums is None else sums.shape[1:])
            if sums is None:
                sums = np.zeros((3, *values.shape))
            for i, (weighted, weights) in enumerate(_contributions(values)):
                sums[:, i] += weighted, weights, weights > 0
        if sums is None:
            raise MethodError("A template needs at least one participant.")
        for total, weights, counts in zip(*sums, strict=True):
            total /= np.where(counts > 0, weights, np.nan)
        return cls(*sums)

    def without(self, maps: ArrayLike) -> Floats:
        """Give the mean (map, voxel) without the member who gave these `maps` (map, voxel)."""
        others = np.empty(self.mean.shape)
        for i, (weighted, weights) in enumerate(_contributions(_checked(maps, self.mean.shape))):
            left = np.where(self.counts[i] > (weights > 0), self.weights[i] - weights, np.nan)
            others[i] = (self.mean[i] * self.weights[i] - weighted) / left
        return others
