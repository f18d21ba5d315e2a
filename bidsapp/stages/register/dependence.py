"""Whether a map shares its noise with the maps that the transform was estimated from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import Image
from bidsapp.dataset.lineage import scan_of
from bidsapp.dataset.maps import EffectMap, is_negligible, runs_of
from bidsapp.dataset.tables import Table, read_table, unguard
from bidsapp.derivatives.names import output_path
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats

_SAME = 0.99


@dataclass(frozen=True)
class Dependence:
    """`correlation` is that of the two maps' noise, or None where it cannot be known."""

    circular: bool
    correlation: float | None

    @property
    def doubtful(self) -> bool:
        """Whether it is another contrast that may share noise all the same."""
        return not self.circular and not is_negligible(self.correlation)


def _runs(each: EffectMap) -> list[dict[str, str | None]]:
    """Name the scans that a map came from, whatever their space and preprocessing."""
    return [scan_of(source) for source in runs_of(each)]


def may_hold(each: EffectMap, name: str) -> bool:
    """Whether a map may come from the scan of this name. A name with no run may be any run."""
    scan, own = scan_of(name), _runs(each) or [scan_of(each.effect.path.name)]
    return any(all(scan[key] == x[key] for key in scan.keys() & x.keys()) for x in own)


def _share_runs(first: EffectMap, second: EffectMap) -> bool:
    return any(may_hold(first, name) for name in runs_of(second) or [second.effect.path.name])


def design_path(each: EffectMap) -> Path:
    entities = {k: v for k, v in each.effect.entities.items() if k not in ("contrast", "stat")}
    return each.effect.path.with_name(output_path("design", entities).name)


def _contrast_row(weights: Mapping[str, float], design: Table) -> Floats | None:
    """Lay a contrast's weights out by the design's columns, unless one of them is not there."""
    row = np.zeros(len(design.header))
    for name, weight in weights.items():
        # An older design stored a name such as '+a with no guard, and so reads as +a.
        column = name if name in design.header else unguard(name)
        if column not in design.header:
            return None
        row[design.header.index(column)] = weight
    return row


def _design_correlation(first: EffectMap, second: EffectMap) -> float | None:
    """Correlate two contrasts of one fit, as its design does under white noise."""
    path, model = design_path(first), first.metadata.get("ModelID")
    weights = [each.metadata.get("ContrastWeights") for each in (first, second)]
    ours = all(isinstance(x, list) and x and isinstance(x[0], dict) for x in weights)
    if not (model and model == second.metadata.get("ModelID") and ours and path.is_file()):
        return None
    table = read_table(path)
    rows = [_contrast_row(x[0], table) for x in weights if x]
    if any(row is None for row in rows) or len(set(table.header)) < len(table.header):
        return None
    design = np.column_stack([table.numbers(name) for name in table.header])
    filters = np.array(rows) @ np.linalg.pinv(design)
    sizes = np.linalg.norm(filters, axis=1)
    return float(filters[0] @ filters[1] / sizes.prod()) if sizes.all() else None


def _between(target: EffectMap, source: EffectMap, same_values: bool) -> Dependence:
    if same_values:
        return Dependence(True, 1.0)
    if not _share_runs(target, source):
        return Dependence(False, 0.0)
    if target.contrast == source.contrast and _runs(target) and _runs(source):
        return Dependence(True, None)
    correlation = _design_correlation(target, source)
    return Dependence(abs(correlation or 0) > _SAME, correlation)


def find_dependences(
    targets: Sequence[EffectMap], sources: Sequence[EffectMap], like: Image
) -> list[Dependence]:
    """Give each target's strongest dependence on any source."""
    known = [(source, source.read(like)) for source in sources]

    def strongest(target: EffectMap) -> Dependence:
        own = target.read(like)
        found = (_between(target, x, np.array_equal(own, y, equal_nan=True)) for x, y in known)
        return max(
            found, key=lambda x: (x.circular, x.correlation is None, abs(x.correlation or 0))
        )

    return [strongest(target) for target in targets]


def warn_of_dependence(targets: Sequence[EffectMap], found: Sequence[Dependence]) -> None:
    pairs = list(zip(targets, found, strict=True))
    remedy = "Estimate the transform on other runs, with --register-from or --register-on."
    if circular := dict.fromkeys(each.contrast for each, x in pairs if x.circular):
        warn(
            f"The registered map of {listing(circular)} is circular: the transform was estimated "
            "from the same data. A group test of it finds effects even in pure noise, so its p "
            f"values are not valid. {remedy}"
        )
    doubtful = dict.fromkeys(
        f"{each.contrast} (r {'unknown' if x.correlation is None else f'= {x.correlation:.2f}'})"
        for each, x in pairs
        if x.doubtful
    )
    if doubtful:
        warn(
            f"The noise of {listing(doubtful)} may correlate with that of the map that estimated "
            "the transform, as contrasts of the same runs do through a shared condition or "
            f"baseline. That inflates a group test. {remedy}"
        )
