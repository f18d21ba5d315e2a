"""3dREMLfit's output datasets, each joined from the fits of the parts of the voxels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.afni import buckets, fitting
from bidsapp.afni.attributes import Tag
from bidsapp.afni.flags import CommandLine
from bidsapp.afni.outputs import STDOUT, Brick, DatasetOutputs, bare_prefix
from bidsapp.afni.xmat import AfniModel
from bidsapp.dataset.geometry import Locations
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.regression import Fit
from bidsapp.methods.whiteness import describe_noise, whitened_residuals

_BUCKETS = ("-Rbuck", "-Obuck", "-Rglt", "-Oglt", "-Rbeta", "-Obeta", "-Rvar", "-Ovar")
_SERIES: dict[str, Callable[[Fit, Floats], Iterable[Floats]]] = {
    "-Rfitts": fitting.fitted_series,
    "-Ofitts": fitting.fitted_series,
    "-Rerrts": fitting.residual_series,
    "-Oerrts": fitting.residual_series,
    "-Rwherr": whitened_residuals,
}


@dataclass(frozen=True, eq=False)
class Results:
    """What the outputs are made from, besides the fits. `step` is the TR, in seconds."""

    outputs: DatasetOutputs
    model: AfniModel
    parts: Sequence[fitting.Part]
    locations: Locations
    data: Floats
    step: float

    def write(self, family: str, names: Mapping[str, str], fits: Sequence[Fit]) -> None:
        """Write the files in `names` whose flags start with `family`, from a fit for each part."""
        pieces = [(fit, self.data[:, part.at]) for fit, part in zip(fits, self.parts, strict=True)]
        for flag, name in names.items():
            if not flag.startswith(family):
                continue
            if flag in _SERIES:
                by_part = [_SERIES[flag](*piece) for piece in pieces]
                volumes = map(np.concatenate, zip(*by_part, strict=True))
                self.outputs.write_dataset(
                    name, self.locations, volumes, len(self.data), step=self.step
                )
            else:
                bricks = [self._bricks(flag, *piece) for piece in pieces]
                self.outputs.write_bucket(name, self.locations, _joined(bricks))

    def _bricks(self, flag: str, fit: Fit, data: Floats) -> list[Brick]:
        """Give one part's sub-bricks for one of `_BUCKETS`."""
        line, glts = self.outputs.line, self.model.glts
        bucket = buckets.requested_bucket(fit, line, reml=True)
        if flag.endswith("buck"):
            return _stimulus_tests(bucket) + bucket.tests(glts)
        if flag.endswith("glt"):  # the tests of the command line are the last
            return bucket.tests(glts[-len(line.all("-gltsym")) :])
        if flag.endswith("beta"):
            return _coefficients(fit, line)
        if flag == "-Ovar":
            return [(Tag("StDev"), np.sqrt(fit.variance))]
        return _noise(fit, data)


def _joined(by_part: Sequence[list[Brick]]) -> list[Brick]:
    """Put the parts' values end to end. Their tags are the same."""
    if len(by_part) == 1:
        return by_part[0]
    bricks = []
    for same in zip(*by_part, strict=True):
        tags, values = zip(*same, strict=True)
        bricks.append((tags[0], np.concatenate(values)))
    return bricks


def _stimulus_tests(bucket: buckets.Bucket) -> list[Brick]:
    """Test all stimuli, and then each one."""
    bricks = bucket.full()
    for term in bucket.fit.design.terms:
        if term.kind == "signal":  # it is labelled by its own name, whatever its columns' are
            labels = tuple(f"{term.name}#{j}" for j in range(len(term.labels)))
            bricks += bucket.term(replace(term, labels=labels))
    return bricks


def _coefficients(fit: Fit, line: CommandLine) -> list[Brick]:
    bricks, signal = buckets.coefficient_bricks(fit), fit.design.columns_of("signal")
    if line.has("-nobout") and signal.any():
        return [bricks[j] for j in np.flatnonzero(signal)]
    if fit.voxelwise:
        for number, values in enumerate(fit.voxelwise.coefficients, 1):
            bricks.append((Tag(f"dsort#{number}"), values))
    return bricks


def _noise(fit: Fit, data: Floats) -> list[Brick]:
    (a, b), noise = fit.arma, describe_noise(fit, data)
    return [
        (Tag("a"), a),
        (Tag("b"), b),
        (Tag("lam"), noise.correlation),
        (Tag("StDev"), np.sqrt(fit.variance)),
        (Tag("-LogLik"), noise.criterion),
        (Tag("LjungBox", "Chisq", (noise.ljung_box_dof,)), noise.ljung_box),
    ]


def _with_suffix(prefix: str, suffix: str) -> str:
    """Add a suffix before any ending, such as .nii or +orig."""
    stem = bare_prefix(prefix).removesuffix(".1D")
    return prefix if prefix in STDOUT else stem + suffix + prefix[len(stem) :]


def reserve_names(outputs: DatasetOutputs, line: CommandLine, suffix: str = "") -> dict[str, str]:
    """Give the file for each output flag on the command line, with `suffix` added to its prefix."""
    names = {}
    for flag in (*_BUCKETS, *_SERIES):
        if flag.endswith("glt") and line.has(flag) and not line.has("-gltsym"):
            warn(f"{flag} is not written: it holds the tests of -gltsym, and none is given.")
        elif line.has(flag):
            names[flag] = outputs.dataset(_with_suffix(line.text(flag), suffix))
    return names
