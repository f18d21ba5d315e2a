"""Clusters at every height at once, as the tree in which they merge while the height falls."""

import itertools
from dataclasses import dataclass

import numpy as np

from bidsapp.methods._compiled import compiled
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.errors import MethodError

_STEPS_APART = {6: 1, 18: 2, 26: 3}


@compiled
def _merge(cells: Ints, offsets: Ints, space: int) -> tuple[Ints, Ints]:
    """Add the cells in order. Give each one's cluster size then, and the cell that next joins it.

    The last cell to join a cluster has no successor, -1.
    """
    count = len(cells)
    occupant = np.full(space, -1, np.int32)
    # A union-find forest. Each root knows its cluster's size, and the cell that last joined it.
    link = np.empty(count, np.int32)
    members, newest = np.empty_like(link), np.empty_like(link)
    successor, size = np.full(count, -1, np.int32), np.empty(count, np.int32)
    for i in range(count):
        root = link[i] = i
        members[i] = 1
        for offset in offsets:
            other = occupant[cells[i] + offset]
            if other < 0 or other == root:
                continue
            while link[other] != other:
                link[other] = link[link[other]]
                other = link[other]
            if other != root:
                successor[newest[other]] = i
                if members[other] >= members[root]:
                    root, other = other, root
                link[other] = root
                members[root] += members[other]
        newest[root], size[i] = i, members[root]
        occupant[cells[i]] = root
    return successor, size


@compiled
def _integrate(successor: Ints, support: Floats, area: Floats) -> Floats:
    """Sum support times the area between heights, from the foot of the tree up to each cell."""
    total = np.empty(len(area))
    for i in range(len(area) - 1, -1, -1):
        below = successor[i]
        if below < 0:
            total[i] = support[i] * area[i]
        else:
            total[i] = total[below] + support[i] * (area[i] - area[below])
    return total


@compiled
def _number(successor: Ints) -> Ints:
    """Give each cell the number of its cluster, counted from 0."""
    labels, found = np.empty(len(successor), np.int64), 0
    for i in range(len(successor) - 1, -1, -1):
        if successor[i] < 0:
            labels[i], found = found, found + 1
        else:
            labels[i] = labels[successor[i]]
    return labels


def _descending(heights: Floats) -> Ints:
    """Sorting is several times as fast as argsort, so pack each index behind its height's bits."""
    if heights.dtype != np.float32:
        return np.argsort(-heights)
    keys = heights.view(np.int32).astype(np.int64) << 32
    keys |= np.arange(len(keys))
    keys.sort()
    return keys[::-1] & 0xFFFFFFFF


@dataclass(frozen=True, eq=False)
class Lattice:
    """Locations as `cells` of a padded box of `space` cells, with neighbours `offsets` away.

    Negative values go into a second box, so that the signs never touch.
    """

    cells: Ints
    offsets: Ints
    space: int

    @classmethod
    def of(cls, voxels: Ints, connectivity: int) -> "Lattice":
        """Lay out `voxels` (location, 3), with 6, 18 or 26 neighbours each."""
        if connectivity not in _STEPS_APART:
            raise MethodError(f"The connectivity is {connectivity}; choose 6, 18 or 26.")
        inside = voxels - voxels.min(axis=0) + 1 if len(voxels) else voxels
        shape = inside.max(axis=0, initial=0) + 2
        strides = np.array([1, shape[0], shape[0] * shape[1]])
        moves = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        apart = np.abs(moves).sum(axis=1)
        near = moves[(apart > 0) & (apart <= _STEPS_APART[connectivity])]
        return cls(inside @ strides, near @ strides, int(shape.prod()))

    def _tree(self, values: Floats, order: Ints) -> tuple[Ints, Ints]:
        """Give what `_merge` does, for the locations in `order`."""
        cells = self.cells[order] + self.space * (values[order] < 0)
        return _merge(cells, self.offsets, 2 * self.space)

    def enhance(
        self, values: Floats, extent: float = 0.5, height: float = 2.0, step: float | None = None
    ) -> tuple[Ints, Floats]:
        """Give the locations from highest to lowest, and the size of each one's TFCE."""
        heights = np.abs(values)
        order = _descending(heights)
        successor, size = self._tree(values, order)
        tops = heights[order].astype(float)
        if step is None:
            area = tops**height * tops / (height + 1)
        else:
            levels = step * np.arange(int(tops.max(initial=0) / step) + 2)
            sums = np.cumsum(np.where(levels > 0, levels**height * step, 0))
            area = sums[np.searchsorted(levels, tops, side="right") - 1]
        return order, _integrate(successor, size**extent, area)

    def cluster(self, values: Floats, threshold: float) -> tuple[Ints, Ints, Ints, Floats]:
        """Give the locations beyond the threshold, their clusters, and each one's size and mass."""
        beyond = np.flatnonzero(np.abs(values) > np.float64(threshold))
        labels = _number(self._tree(values, beyond)[0])
        excess = np.abs(values[beyond]).astype(float) - threshold
        return beyond, labels, np.bincount(labels), np.bincount(labels, excess).astype(float)
