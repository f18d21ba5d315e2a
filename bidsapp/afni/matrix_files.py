"""What 3dDeconvolve writes before it fits: the matrix in its forms, and a 3dREMLfit command."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bidsapp.afni.datasets import Dataset
from bidsapp.afni.flags import CommandLine
from bidsapp.afni.oned import matrix_text
from bidsapp.afni.outputs import STDOUT, Outputs, bare_prefix, write_text
from bidsapp.afni.reports import unscaled_covariance
from bidsapp.afni.selectors import split_selectors
from bidsapp.afni.xmat import Model, xmat_text

_REML_OUTPUTS = {"-cbucket": "-Rbeta", "-fitts": "-Rfitts", "-errts": "-Rerrts"}


def _stem(line: CommandLine, prefix: str) -> str:
    """As in AFNI, default names take the bucket's prefix up to its first dot."""
    if prefix and prefix not in STDOUT:
        path = Path(bare_prefix(prefix))
        return str(path.parent / (path.name.split(".")[0] or "Decon"))
    if series := line.text("-input1D"):
        return (
            "1D" if series.startswith("1D:") else split_selectors(series).name.removesuffix(".1D")
        )
    return "nodata" if line.has("-nodata") else "Decon"


def _matrix_name(name: str) -> str:
    return name if name in STDOUT or "1D" in Path(name).name else f"{name}.xmat.1D"


def _reml_command(line: CommandLine, matrix: str, prefix: str, runs: Sequence[Dataset]) -> str:
    words = ["boldalign-afni", "3dREMLfit", "-matrix", matrix, "-input", *(r.name for r in runs)]
    words += ["-mask", line.text("-mask")] * line.has("-mask")
    words += [flag for flag in ("-automask", "-fout", "-tout", "-rout") if line.has(flag)]
    if prefix:
        stem = bare_prefix(prefix)
        words += ["-Rbuck", f"{stem}_REML", "-Rvar", f"{stem}_REMLvar"]
    for ours, theirs in _REML_OUTPUTS.items():
        words += [theirs, f"{bare_prefix(line.text(ours))}_REML"] * line.has(ours)
    return f"{shlex.join(words)} $*\n"


def write_matrix_files(
    line: CommandLine, model: Model, outputs: Outputs, prefix: str, runs: Sequence[Dataset]
) -> bool:
    """Write them over any earlier ones, and tell whether the matrix went to standard output."""

    def write(name: str, text: str) -> None:
        write_text(outputs.file(name, replace=True), text)

    design, stem = model.design, _stem(line, prefix)
    line.at_most_one("-x1D", "-nox1D")
    if picture := line.text("-xjpeg"):
        from bidsapp.afni.picture import write_picture

        picture += "" if picture.lower().endswith((".jpg", ".jpeg", ".png")) else ".jpg"
        write_picture(outputs.file(picture, replace=True), design.matrix[design.keep], line)
    if line.has("-xout"):
        print(f"X matrix:\n{matrix_text(design.matrix[design.keep])}")
        print(f"(X'X) inverse matrix:\n{matrix_text(unscaled_covariance(design))}")
    if uncensored := line.text("-x1D_uncensored"):
        whole = replace(design, keep=np.ones_like(design.keep))
        write(_matrix_name(uncensored), xmat_text(replace(model, design=whole, glts=())))
    if line.has("-nox1D"):
        return False
    name = _matrix_name(line.text("-x1D", f"{stem}.xmat.1D"))
    write(name, xmat_text(model))
    if name not in STDOUT and line.has("-input"):
        write(f"{stem}.REML_cmd", _reml_command(line, name, prefix, runs))
    elif name not in STDOUT and not runs and not line.has("-x1D_stop"):
        inverse = re.sub(r"(\.xmat)?\.1D$", "", name) + "_XtXinv.xmat.1D"
        write(inverse, matrix_text(unscaled_covariance(design)))
    return name in STDOUT
