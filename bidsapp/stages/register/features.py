"""What a participant is compared with others on: a matrix (feature, voxel)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import Image
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.maps import EffectMap, read_combined
from bidsapp.methods.arrays import Bools, Floats


@dataclass(frozen=True)
class MapFeatures:
    """One participant's effect maps, as the rows of a matrix.

    Attributes
    ----------
    rows : tuple of tuple of EffectMap
        For each row, the maps that are combined by fixed effects. A participant may have none.
    """

    rows: tuple[tuple[EffectMap, ...], ...]

    @property
    def maps(self) -> tuple[EffectMap, ...]:
        """The maps of all the rows."""
        return tuple(each for row in self.rows for each in row)

    @property
    def files(self) -> tuple[BidsFile, ...]:
        """The images that are fitted, which all share one grid."""
        return tuple(each.effect for each in self.maps)

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read."""
        return tuple(path for each in self.maps for path in each.paths)

    def coverage(self, like: Image) -> Bools:
        """Give the voxels (x, y, z) at which any row has data."""
        covered = np.zeros(like.grid.size, dtype=bool)
        for each in self.maps:
            covered |= np.isfinite(each.read(like))
        return like.grid.volume(covered)

    def read(self, like: Image, mask: Bools) -> tuple[Floats, Floats | None]:
        """Give the values (feature, voxel of `mask`) and their variances, with NaN for no data."""
        values = np.full((len(self.rows), mask.sum()), np.nan, dtype=np.float32)
        variances = values.copy() if any(map(_has_variances, self.rows)) else None
        for i, row in enumerate(self.rows):
            if not row:
                continue
            effect, *variance = read_combined(row, like, 2 if _has_variances(row) else 1)
            values[i] = like.grid.volume(effect)[mask]
            if variance and variances is not None:
                variances[i] = like.grid.volume(variance[0])[mask]
        return values, variances


def _has_variances(maps: Sequence[EffectMap]) -> bool:
    return bool(maps) and all(each.variance for each in maps)
