"""An analysis' maps, checked against each other and read into a row-by-location matrix."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.images import Image
from bidsapp.dataset.maps import EffectMap, is_negligible, read_combined, shared_noise
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.surfaces import open_data
from bidsapp.errors import DataError, MissingInputError, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.stages.secondlevel.analysis import Row, SecondLevelAnalysis

_OWN_SPACES = ("T1w", "T2w", "anat", "func", "boldref", "fsnative")


@dataclass(frozen=True, eq=False)
class Data:
    """Matrices are (row, location), NaN where a row has no data. `count` is each location's n.

    `variances` and `dof` are read only for the estimators that use them.
    """

    locations: Locations
    effects: Floats
    variances: Floats | None
    dof: Floats | None
    count: Ints
    minimum: int


def _require_same(first: EffectMap, other: EffectMap, key: str) -> None:
    values = first.metadata.get(key), other.metadata.get(key)
    if values[0] != values[1]:
        raise DataError(
            f"{first.effect.path} and {other.effect.path} differ in {key}: {values[0]!r} "
            f"and {values[1]!r}. Make them again with the same options."
        )


def _people(maps: Iterable[EffectMap]) -> str:
    return listing(dict.fromkeys(f"sub-{x.effect.entities.get('sub', 'n/a')}" for x in maps), 100)


def _check_registration(analysis: SecondLevelAnalysis) -> None:
    # Registration fails mostly for weak responders, so leaving them out would inflate the test.
    maps = analysis.maps
    if unmoved := analysis.at_identity:
        warn(
            f"The registration of {listing(unmoved, len(unmoved))} was doubtful and fell back to "
            "the identity. They are kept, with their maps where anatomy put them."
        )
    if moved := analysis.doubtfully_moved:
        warn(
            f"The maps of {listing(moved, len(moved))} were moved by a registration that is not "
            "known to have converged. They are kept. Run the register stage again, which replaces "
            "a doubtful transform by the identity."
        )
    if circular := [each for each in maps if each.circular]:
        warn(
            f"This test is circular: for {_people(circular)}, the tested map was also used to "
            "estimate the registration. That inflates the statistics even in pure noise, and no p "
            "value here, corrected or not, is valid. Register on another task."
        )
    elif not is_negligible(shared := shared_noise(maps)):
        warn(
            "The tested maps may share noise with those that estimated the registration (mean r "
            f"{'unknown' if shared is None else f'= {shared:.2f}'}), which inflates the "
            "statistics. Register on another task."
        )
    elif same := [x.contrast for x in maps if x.contrast == x.metadata.get("RegistrationContrast")]:
        warn(
            f"The registration was estimated on other runs of the tested contrast, {same[0]}. "
            "Participants have stable patterns that all their runs share, so this test may find "
            "effects where the group has none. Register on another task."
        )
    for key in ("Region", "Reference", "RegistrationContrast"):
        found = dict.fromkeys(str(x.metadata.get(key)) for x in maps if x.moved)
        if len(found) > 1:
            warn(f"The maps were not all registered with one {key}: {listing(found, 3)}.")


def check_maps(analysis: SecondLevelAnalysis) -> None:
    maps = analysis.maps
    firsts: dict[tuple[str | None, str], EffectMap] = {}
    for each in maps:
        _require_same(maps[0], each, "Units")
        alike = firsts.setdefault((each.effect.entities.get("task"), each.contrast), each)
        _require_same(alike, each, "ContrastExpression")
        if any(alike.expressions.get(name, x) != x for name, x in each.expressions.items()):
            _require_same(alike, each, "SourceExpressions")
        if any(
            each.metadata.get(key) != alike.metadata.get(key) for key in ("Parameters", "NodeID")
        ):
            warn("The maps were not all made with the same options and model.")
        if analysis.estimator in ("mixed", "fixed") and not each.variance:
            raise MissingInputError(
                f"{each.effect.path} has no stat-variance map beside it, and {analysis.estimator} "
                "effects weight each map by its variance. Add them, or use least squares."
            )
    if (
        not analysis.within_participant
        and maps[0].effect.entities.get("space", "T1w") in _OWN_SPACES
    ):
        warn("The maps are not named as being in a template space. Check that people are aligned.")
    _check_registration(analysis)


def read_row(row: Row, like: Image, wanted: int = 1) -> Floats:
    """A location that any level lacks is NaN."""
    powers = np.array([[1], [2], [0]])[:wanted]
    first, *others = ((x, read_combined(maps, like, wanted)) for x, maps in row.parts)
    if not others and first[0] == 1:
        return first[1]
    return np.sum([weight**powers * values for weight, values in (first, *others)], axis=0)


def _minimum(analysis: SecondLevelAnalysis) -> int:
    wish, count = analysis.inference.min_people, len(set(analysis.units))
    if analysis.within_participant:
        return 1
    if isinstance(wish, int) and wish > count:
        raise DataError(f"--min-people is {wish}, but there are {count} people. Lower it.")
    least = wish if isinstance(wish, int) else math.ceil(wish * count - 1e-9)
    return max(least, 1 if analysis.estimator == "fixed" else min(2, count))


def _count(analysis: SecondLevelAnalysis, present: Sequence[Bools]) -> Ints:
    by_unit: dict[str, Bools] = {}
    for unit, own in zip(analysis.units, present, strict=True):
        by_unit[unit] = by_unit.get(unit, own) | own
    return np.sum(list(by_unit.values()), axis=0)


def _coverage(analysis: SecondLevelAnalysis, count: Ints, minimum: int, like: Image) -> Bools:
    enough, everyone = count >= minimum, len(set(analysis.units))
    kind, who = "locations" if like.grid.layout else "voxels", "people"
    who = "maps" if analysis.within_participant else who
    if not enough.any():
        raise DataError(
            f"No location has data from {minimum} {who} in the maps like {like.path}. Check their "
            "alignment and --mask, or lower --min-people."
        )
    if partial := int((enough & (count < everyone)).sum()):
        warn(f"{partial} {kind} that some {who} lack are analysed with the rest; see the n map.")
    if sparse := int((~enough & (count > 0)).sum()):
        warn(f"{sparse} {kind} that fewer than {minimum} {who} have are left out (NaN).")
    return enough


def read_rows(analysis: SecondLevelAnalysis, mask: Path | None) -> Data:
    like, minimum = open_data(analysis.rows[0].maps[0].effect.path), _minimum(analysis)
    inside = read_mask(mask, like) if mask else np.ones(like.grid.size, dtype=bool)
    wanted = {"mixed": 2, "fixed": 3}.get(analysis.estimator, 1)
    present, stored = [], []
    with progress("reading", len(analysis.rows), "rows") as advance:
        for row in analysis.rows:
            values = read_row(row, like, wanted)
            present.append(inside & np.isfinite(values[0]))
            stored.append(values[:, present[-1]])
            if not present[-1].any():
                raise DataError(
                    f"{row.maps[0].effect.path} gives {row.label} no data to analyse: all is NaN, "
                    "0 or outside --mask, or its variance map is nowhere positive. Make it again, "
                    "or leave it out with --participant-label."
                )
            advance(1)
    count = _count(analysis, present)
    enough = _coverage(analysis, count, minimum, like)
    matrix = np.full((wanted, len(present), enough.sum()), np.nan)
    for i in reversed(range(len(present))):
        matrix[:, i, present[i][enough]] = stored.pop()[:, enough[present[i]]]
    variances, dof = (matrix[i] if wanted > i else None for i in (1, 2))
    locations = Locations(like.grid, np.flatnonzero(enough))
    return Data(locations, matrix[0], variances, dof, count[enough], minimum)
