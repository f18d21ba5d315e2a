"""What one person's job is given, and how its maps and its reference are read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import Run
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.maps import EffectMap, read_combined
from bidsapp.dataset.masks import read_mask
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.registration import Settings, build_template
from bidsapp.stages.register.dependence import design_path
from bidsapp.stages.register.domain import Domain, Roi, make_domain, read_onto


@dataclass(frozen=True)
class Reference:
    """An image at `path`, or else the maps of `people`: one person, or those of a `template`.

    `stale` says why a participant's maps were kept out of the template.
    """

    description: str
    people: Mapping[str, tuple[EffectMap, ...]]
    path: Path | None = None
    template: bool = False
    stale: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """The transform is estimated from the `sources`, and applied to the `targets` and `runs`."""

    entities: dict[str, str]
    sources: tuple[EffectMap, ...]
    targets: tuple[EffectMap, ...]
    runs: tuple[Run, ...]
    reference: Reference
    roi: Roi
    settings: Settings
    mask: Path | None

    @property
    def is_reference(self) -> bool:
        return not self.reference.template and self.entities["sub"] in self.reference.people

    @property
    def others(self) -> dict[str, tuple[EffectMap, ...]]:
        return {k: v for k, v in self.reference.people.items() if k != self.entities["sub"]}

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that the job reads."""
        maps = [*self.sources, *self.targets, *(x for own in self.others.values() for x in own)]
        found = [path for each in maps for path in each.paths]
        found += [path for run in self.runs for path in run.paths]
        found += filter(Path.is_file, map(design_path, self.targets))
        given = self.reference.path, self.roi.path, self.mask
        return tuple(dict.fromkeys(filter(None, [*found, *given])))


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads maps on one grid into the domain's array, with NaN outside `mask`."""

    like: Image
    domain: Domain
    mask: Bools

    def take(self, flat: Floats) -> Floats:
        return np.where(self.mask, self.domain.take(flat), np.nan)

    def combined(self, maps: Sequence[EffectMap]) -> Floats:
        """Give one person's map, by fixed effects if they have several."""
        return self.take(read_combined(maps, self.like)[0])


def open_reader(task: Task, which_slice: str | None) -> Reader:
    like = open_image(task.sources[0].effect.path)
    domain = make_domain(task.roi, which_slice, like)
    inside = read_mask(task.mask, like) if task.mask else np.ones(like.grid.size, dtype=bool)
    return Reader(like, domain, domain.take(inside))


def _members(task: Task, reader: Reader, own: Floats, used: list[str]) -> Iterator[Floats]:
    """Yield the maps that cover at least half as much of the region as this person's."""
    region, unusable = reader.domain.region, []
    for label, maps in task.others.items():
        values = reader.combined(maps)
        inside = values[region & np.isfinite(values)]
        if 2 * len(inside) > np.isfinite(own[region]).sum() and np.ptp(inside):
            used.append(label)
            yield values
        else:
            unusable.append(f"sub-{label}")
    if unusable:
        warn(f"The template leaves out {listing(unusable)}, for too little data in the region.")


def read_reference(task: Task, reader: Reader, own: Floats) -> tuple[Floats, list[str]]:
    """Give the reference's map, and the people that it is made of."""
    reference, domain = task.reference, reader.domain
    if not np.isfinite(own[domain.region]).any():
        raise DataError(
            f"{task.sources[0].effect.path} has no data in the {domain.description}. Check --roi."
        )
    if reference.path:
        return reader.take(read_onto(reference.path, reader.like, smooth=True)), []
    if not reference.template:
        return reader.combined(*reference.people.values()), list(reference.people)
    for label, why in reference.stale.items():
        warn(f"The template leaves out the stale results of sub-{label}, {why}.")
    used: list[str] = []
    members = _members(task, reader, own, used)
    return build_template(members, domain.region, domain.affine, task.settings, anchor=own), used
