"""The sign flips or shuffles of a permutation test. The first always leaves the data as it is."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Floats, Ints, group_indices


@dataclass(frozen=True, eq=False)
class Rearrangements:
    """`rows` (draw, row) holds signs, or else the row of the design that each row is given."""

    rows: Ints
    flips: bool
    exact: bool


def sign_flips(units: Ints, count: int, rng: np.random.Generator) -> Rearrangements:
    """Flip the rows of each unit together: in all ways if those are at most `count`."""
    size = int(units.max()) + 1
    exact = 2**size <= count
    if exact:
        bits = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    else:
        bits = np.vstack([np.zeros(size, np.int8), rng.integers(0, 2, (count, size), np.int8)])
    return Rearrangements((1 - 2 * bits[:, units]).astype(np.int8), True, exact)


def _placements(places: tuple[int, ...], sizes: list[int]) -> Iterator[tuple[int, ...]]:
    """Deal the places out, in every way, to classes of these sizes, one class after another."""
    if not sizes:
        yield ()
        return
    for chosen in itertools.combinations(places, sizes[0]):
        others = tuple(place for place in places if place not in chosen)
        yield from (chosen + rest for rest in _placements(others, sizes[1:]))


def _ways(classes: list[Ints]) -> int:
    """The number of distinct relabellings of one block's classes."""
    sizes = [len(each) for each in classes]
    return math.factorial(sum(sizes)) // math.prod(map(math.factorial, sizes))


def _every_shuffle(blocks: list[list[Ints]], rng: np.random.Generator) -> Ints:
    """Each distinct relabelling once.

    Rows of a class are alike in the design, so their order matters only where some are missing. It
    is drawn at random, which keeps the shuffles of the remaining rows uniform.
    """
    classes = [each for block in blocks for each in block]
    unchanged = np.concatenate(classes)
    choices = []
    for block in blocks:
        own_places = tuple(sorted(np.concatenate(block).tolist()))
        choices.append(list(_placements(own_places, [len(rows) for rows in block])))
    places = np.array([sum(parts, ()) for parts in itertools.product(*choices)])
    places = places[(places != unchanged).any(axis=1)]
    given = np.hstack([rng.permuted(np.tile(x, (len(places), 1)), axis=1) for x in classes])
    rows = np.empty_like(places)
    np.put_along_axis(rows, places, given, axis=1)
    return np.vstack([np.arange(len(unchanged)), rows])


def _classes(design: Floats, blocks: Ints) -> list[list[Ints]]:
    """Part each block's rows into classes that are alike in the design."""
    kinds = np.unique(design, axis=0, return_inverse=True)[1].ravel()
    return [[rows[at] for _, at in group_indices(kinds[rows])] for _, rows in group_indices(blocks)]


def count_shuffles(design: Floats, blocks: Ints) -> int:
    """The number of distinct designs that shuffling within blocks gives, the unchanged one too."""
    return math.prod(map(_ways, _classes(design, blocks)))


def shuffles(design: Floats, blocks: Ints, count: int, rng: np.random.Generator) -> Rearrangements:
    """Shuffle rows within blocks: in all distinct ways if those are at most `count`."""
    classes = _classes(design, blocks)
    if math.prod(map(_ways, classes)) <= count:
        return Rearrangements(_every_shuffle(classes, rng).astype(np.int32), False, True)
    order = np.tile(np.arange(len(design), dtype=np.int32), (count + 1, 1))
    for _, rows in group_indices(blocks):
        order[1:, rows] = rng.permuted(order[1:, rows], axis=1)
    return Rearrangements(order, False, False)
