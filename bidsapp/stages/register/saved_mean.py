"""A group's mean as a file, from which each member can be taken out again.

The image holds the mean of each feature, then the sums of the weights, then the counts of members.
The sidecar names the features, and gives a digest of what each member put in.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.geometry import Grid
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.writer import Sidecar, Writer
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.warp import MeanTemplate
from bidsapp.stages.register.domain import mask_locations, read_volumes_onto

_REMEDY = "Copy the template again with its JSON file, or make it anew."
# A member whose variance is below this share of the median is named.
_LEAST_SPREAD = 0.1


def _digest(rows: Iterable[Floats]) -> str:
    digest = hashlib.sha256()
    for row in rows:
        digest.update(np.where(np.isfinite(row), row, np.nan).astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def write_mean(
    writer: Writer,
    path: Path,
    names: Sequence[str],
    members: Iterable[tuple[str, Floats]],
    grid: Grid,
    mask: Bools,
    sidecar: Sidecar,
) -> None:
    """Average the `members`, each a label with its features (feature, voxel of `mask`), and save.

    They are read one at a time. The same members always give the same bytes.
    """
    digests, spreads = {}, {}

    def noted() -> Iterator[Floats]:
        for label, values in members:
            digests[label] = _digest(values)
            spreads[label] = np.ma.masked_invalid(values).var(axis=1).mean()
            yield values

    mean = MeanTemplate.of(noted())
    # A member's weight is the inverse of this spread.
    varying = {label: float(spread) for label, spread in spreads.items() if spread > 0}
    least = _LEAST_SPREAD * np.median(list(varying.values()) or [0])
    if faint := [f"sub-{label}" for label, spread in varying.items() if spread < least]:
        warn(
            f"The maps of {listing(faint)} vary far less than the others', and so dominate the "
            "template. Check that everyone's are in the same units."
        )
    rows = list(chain(mean.mean, mean.weights, mean.counts))
    about = {
        "Description": "The mean of each feature, then its sum of weights, then its count.",
        **sidecar,
        "Features": names,
        "Members": digests,
        "TemplateID": _digest(rows),
    }
    writer.volumes(path, mask_locations(grid, mask), rows, len(rows), about)


def saved_sidecar(path: Path) -> dict[str, Any] | None:
    """Give the sidecar of a saved mean, or None if the image is any other."""
    about = read_json(sidecar_path(path)) if sidecar_path(path).is_file() else {}
    if "TemplateID" not in about:
        return None
    names, members = about.get("Features"), about.get("Members")
    if not (isinstance(names, list) and names and isinstance(members, dict)):
        raise DataError(f"{sidecar_path(path)} lacks its Features or Members. {_REMEDY}")
    return about


@dataclass(frozen=True, eq=False)
class SavedMean:
    """A saved mean on a participant's grid.

    Attributes
    ----------
    sidecar : dict
        Its `Features`, `Members`, `TemplateID`, and what its writer added.
    mask : array (x, y, z)
        The voxels that it holds.
    template : MeanTemplate
        Its values there.
    """

    sidecar: dict[str, Any]
    mask: Bools
    template: MeanTemplate

    @classmethod
    def read(cls, path: Path, like: Image) -> "SavedMean":
        """Read it onto the grid of `like`, and check that image and sidecar belong together."""
        image, about = open_image(path), saved_sidecar(path)
        if about is None or image.count != 3 * len(about["Features"]):
            raise DataError(f"{path} and its sidecar are not one template. {_REMEDY}")
        count = len(about["Features"])
        # The counts are 0, not NaN, where the mask has no member.
        mask = image.grid.volume(np.isfinite(next(image.frames(image.count - 1))))
        rows = image.matrix(mask_locations(image.grid, mask).indices)
        if _digest(rows) != about["TemplateID"]:
            raise DataError(f"{path} is not the image that its sidecar describes. {_REMEDY}")
        if not image.grid.difference(like.grid):
            return cls(about, mask, MeanTemplate(*rows.reshape(3, count, -1)))
        # On another grid nobody's features match a digest, so only the means are needed.
        means = np.array([like.grid.volume(x) for x in read_volumes_onto(image, like, count)])
        mask = np.isfinite(means).any(axis=0)
        unknown = np.full(means[:, mask].shape, np.nan)
        return cls(about, mask, MeanTemplate(means[:, mask], unknown, unknown))

    def for_participant(self, own: Floats, voxels: Bools) -> tuple[Floats, str | None]:
        """Give the mean without whoever has the features `own`, if it holds them.

        Parameters
        ----------
        own : array (feature, voxel)
            The participant's features.
        voxels : array (x, y, z)
            The voxels of `own` and of the result. They must include `mask`.

        Returns
        -------
        mean : array (feature, voxel)
            NaN where nobody else has data.
        member : str or None
            The label of the member who was taken out. A member is known by their features, so
            that nothing is subtracted but what was put in.
        """
        held = self.mask[voxels]
        digest, members = _digest(own[:, held]), self.sidecar["Members"]
        member = next((label for label in members if members[label] == digest), None)
        mean = np.full(own.shape, np.nan, dtype=np.float32)
        mean[:, held] = self.template.without(own[:, held]) if member else self.template.mean
        return mean, member
