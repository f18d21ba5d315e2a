"""Whether a map shares its noise with the maps that the transform was estimated from."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import Image
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.lineage import may_be_one_scan
from bidsapp.dataset.maps import EffectMap, is_negligible, runs_of
from bidsapp.dataset.tables import TextTable, read_table, unguard
from bidsapp.derivatives.names import output_path
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.contrasts import contrast_correlation

# Two contrasts whose noise correlates beyond this count as one.
_SAME = 0.99


@dataclass(frozen=True)
class Dependence:
    """How a map that is registered depends on the data that estimate the transform.

    Attributes
    ----------
    target : EffectMap
        The map.
    circular : bool
        Whether it is the estimating map, or as good as that, so that no group test of it is valid.
    correlation : float or None
        That of the two maps' noise, or None where it cannot be known.
    """

    target: EffectMap
    circular: bool
    correlation: float | None

    @property
    def status(self) -> str:
        """It is circular, independent, or doubtful: another contrast, which may share noise."""
        if self.circular:
            return "circular"
        return "independent" if is_negligible(self.correlation) else "doubtful"


def may_hold(each: EffectMap, name: str) -> bool:
    """Whether a map may come from the scan of this name. A name with no run may be any run."""
    return any(may_be_one_scan(name, run) for run in runs_of(each) or [each.effect.path.name])


def _share_runs(first: EffectMap, second: EffectMap) -> bool:
    return any(may_hold(first, name) for name in runs_of(second) or [second.effect.path.name])


def design_path(each: EffectMap) -> Path:
    """Give the place of the design matrix that glm writes beside a map. It may not exist."""
    entities = {k: v for k, v in each.effect.entities.items() if k not in ("contrast", "stat")}
    return each.effect.path.with_name(output_path("design", entities).name)


def _contrast_row(weights: Mapping[str, float], design: TextTable) -> Floats | None:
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
    if not (model and model == second.metadata.get("ModelID") and path.is_file()):
        return None
    contrasts = []
    for each in (first, second):
        weights = each.metadata.get("ContrastWeights")
        if not (isinstance(weights, list) and weights and isinstance(weights[0], dict)):
            return None  # not in the form that glm writes
        contrasts.append(weights[0])
    table = read_table(path)
    rows = [_contrast_row(contrast, table) for contrast in contrasts]
    if any(row is None for row in rows) or len(set(table.header)) < len(table.header):
        return None
    design = np.column_stack([table.numbers(name) for name in table.header])
    return contrast_correlation(np.array(rows), design)


def _between(target: EffectMap, source: EffectMap, same_values: bool) -> Dependence:
    if same_values:
        return Dependence(target, True, 1.0)
    if not _share_runs(target, source):
        return Dependence(target, False, 0.0)
    if target.contrast == source.contrast and runs_of(target) and runs_of(source):
        return Dependence(target, True, None)
    correlation = _design_correlation(target, source)
    return Dependence(target, abs(correlation or 0) > _SAME, correlation)


def _strength(dependence: Dependence) -> tuple[bool, bool, float]:
    """Rank a circular map first, then an unknown correlation, and then the greatest."""
    return dependence.circular, dependence.correlation is None, abs(dependence.correlation or 0)


def _together(on_each: Sequence[Dependence]) -> Dependence:
    """Combine a map's dependences on several fitted maps.

    Their correlations add in squares, which is exact if those maps are uncorrelated. So a
    difference of two fitted maps is circular, although it is neither of them.
    """
    strongest = max(on_each, key=_strength)
    shared = [each.correlation for each in on_each if each.correlation]
    if len(shared) < 2 or strongest.correlation is None or strongest.circular:
        return strongest
    total = min(float(np.linalg.norm(shared)), 1.0)
    return replace(strongest, circular=total > _SAME, correlation=total)


def find_dependences(
    targets: Sequence[EffectMap],
    sources: Sequence[EffectMap],
    like: Image,
    fitted_runs: Sequence[BidsFile] = (),
) -> list[Dependence]:
    """Give each target's strongest dependence on any source, or on any of the `fitted_runs`."""

    def digest(each: EffectMap) -> bytes:
        return hashlib.sha256(each.read(like).astype(np.float32).tobytes()).digest()

    source_digests, strongest = [(source, digest(source)) for source in sources], []
    for target in targets:
        own = digest(target)
        on_each = [_between(target, source, own == theirs) for source, theirs in source_digests]
        for run in fitted_runs:  # every contrast of a run is in its volumes
            circular = may_hold(target, run.path.name)
            on_each.append(Dependence(target, circular, None if circular else 0.0))
        strongest.append(_together(on_each))
    return strongest


def warn_of_dependence(dependences: Sequence[Dependence]) -> None:
    """Name the contrasts whose group test would be invalid, and those for which it may be."""
    remedy = (
        "Estimate the transform on another task, with --register-on or --register-from. Other runs "
        "of the tested contrast will do only with a --reference made of other participants."
    )
    if circular := dict.fromkeys(each.target.contrast for each in dependences if each.circular):
        warn(
            f"The registered map of {listing(circular)} is circular: the transform was estimated "
            "from the same data. A group test of it finds effects even in pure noise, so its p "
            f"values are not valid. {remedy}"
        )
    doubtful = []
    for each in dependences:
        if each.status == "doubtful":
            r = "unknown" if each.correlation is None else f"= {each.correlation:.2f}"
            doubtful.append(f"{each.target.contrast} (r {r})")
    if doubtful:
        warn(
            f"The noise of {listing(dict.fromkeys(doubtful))} may correlate with that of the map "
            "that estimated the transform, as contrasts of the same runs do through a shared "
            f"condition or baseline. That inflates a group test. {remedy}"
        )
