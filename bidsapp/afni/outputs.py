"""Where results go and how they are written. Each file appears whole or not at all."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nb
import numpy as np

from bidsapp.afni.attributes import EXTENSION_CODE, Tag, extension_bytes
from bidsapp.afni.datasets import NIFTI, VIEW
from bidsapp.afni.flags import CommandLine
from bidsapp.afni.oned import matrix_text
from bidsapp.afni.selectors import split_selectors
from bidsapp.dataset.geometry import Locations
from bidsapp.derivatives.atomic import staged
from bidsapp.derivatives.encoding import nifti_header, write_nifti
from bidsapp.errors import CannotCreateError, UsageError
from bidsapp.messages import inform
from bidsapp.methods.arrays import Floats

STDOUT = ("-", "stdout:", "stdout")
_REPLACING = ("-x1D", "-x1D_uncensored", "-xjpeg")

# A sub-brick's tag, and its value at each location.
Brick = tuple[Tag, Floats]


def bare_prefix(prefix: str) -> str:
    """Strip a view such as +orig, or a NIfTI ending."""
    view = VIEW.fullmatch(prefix)
    return view[1] if view else prefix.removesuffix(".nii.gz").removesuffix(".nii")


def dataset_name(prefix: str, text: bool = False) -> str:
    """The file for a prefix. A bare one gives NIfTI, or .1D if the input was `text`."""
    if prefix in STDOUT or prefix.endswith((*NIFTI, ".1D")):
        return prefix
    if bare_prefix(prefix).endswith(("/", ".HEAD", ".BRIK", ".hdr", ".img", ".dset", ".gii")):
        raise UsageError(f"Cannot write {prefix}. Give a prefix, or a .nii(.gz) or .1D name.")
    return bare_prefix(prefix) + (".1D" if text else ".nii.gz")


@dataclass
class Outputs:
    """Reserves and checks a command's outputs before any work is done.

    With `text`, as for .1D input, a bare prefix gives a .1D file and not NIfTI.
    """

    line: CommandLine
    text: bool = False
    _claimed: set[Path] = field(default_factory=set)

    def file(self, name: str, *, replace: bool = False) -> str:
        """Reserve a name. Unless `replace`, a file that exists needs -overwrite."""
        if name in STDOUT:
            return name
        path = Path(name)
        if path.resolve() in self._claimed:
            raise UsageError(f"Two outputs are named {name}. Rename one.")
        self._claimed.add(path.resolve())
        if path.exists() and not path.is_file():
            raise CannotCreateError(f"{name} is a folder or a device. Give a file name, or -.")
        if replace and path.exists():
            self._require_unread(path)
        overwrites = self.line.variable("AFNI_DECONFLICT") == "OVERWRITE"
        if path.exists() and not (replace or overwrites or self.line.has("-overwrite")):
            raise CannotCreateError(f"{name} exists. Choose another name, or add -overwrite.")
        return name

    def _require_unread(self, path: Path) -> None:
        """A file that is replaced unasked must not be one of the inputs."""
        for option in self.line.options:
            words = () if option.flag in _REPLACING else option.values
            for name in (split_selectors(word).name for word in words if path.name in word):
                if Path(name).resolve() == path.resolve():
                    raise UsageError(
                        f"Writing {path} would replace the input of '{option}'. Rename one."
                    )

    def dataset(self, prefix: str) -> str:
        """Reserve the file for a prefix; no prefix gives no name."""
        return self.file(dataset_name(prefix, self.text)) if prefix else ""


@contextmanager
def writing(name: str) -> Iterator[Path]:
    """Give a temporary path that becomes `name`."""
    with staged(Path(name).parent) as staging:
        yield staging.add(Path(name))
    inform(f"++ Wrote {name}")


def write_text(name: str, text: str) -> None:
    """Write a text file, or print the text if the name is one of `STDOUT`."""
    if name in STDOUT:
        sys.stdout.write(text)
        return
    with writing(name) as path:
        path.write_bytes(text.encode(errors="surrogateescape"))


def write_dataset(
    name: str,
    locations: Locations,
    volumes: Iterable[Floats],
    count: int,
    *,
    tags: Sequence[Tag] = (),
    step: float | None = None,
    start: float = 0.0,
) -> None:
    """Write a float32 NIfTI dataset or, under any other name, text with a row for each voxel.

    Parameters
    ----------
    name : str
        The file, as `Outputs.dataset` gives it.
    locations : Locations
        The voxels that have values. All others, and values that are not finite, are written as 0.
    volumes : iterable of array (location,)
        The sub-bricks.
    count : int
        Their number, which the header needs beforehand.
    tags : sequence of Tag
        Their labels and distributions. A time series has none.
    step, start : float
        The TR and the time of the first volume, in seconds. A bucket has no step.
    """
    frames = (locations.frame(np.where(np.isfinite(v), v, 0), 0.0) for v in volumes)
    if not name.endswith(NIFTI):
        labels = " ; ".join(tag.label for tag in tags)
        heading = f'# ColumnLabels = "{labels}"\n' if tags and name not in STDOUT else ""
        write_text(name, heading + matrix_text(np.array(list(frames)).T))
        return
    header = nifti_header(locations.grid, count, step=step, start=start)
    if not step:
        header["pixdim"][4] = 0.0
    content = extension_bytes(header.get_data_shape(), tags)
    header.extensions.append(nb.nifti1.Nifti1Extension(EXTENSION_CODE, content))
    with writing(name) as path:
        write_nifti(path, header, frames)


def write_bucket(name: str, locations: Locations, bricks: Sequence[Brick]) -> None:
    """Write tagged sub-bricks as a dataset with no time axis."""
    tags = [tag for tag, _ in bricks]
    write_dataset(name, locations, (values for _, values in bricks), len(bricks), tags=tags)
