"""The -xjpeg picture of a matrix: time runs down, and each column from white to black."""

import re

import numpy as np
from PIL import Image, ImageColor

from bidsapp.afni.flags import CommandLine
from bidsapp.afni.outputs import writing
from bidsapp.errors import UsageError
from bidsapp.methods.arrays import Floats

_MAX_SIDE, _MAX_PIXELS = 65_000, 50_000_000
_SHARE = r"(0?\.[0-9]+|0\.?|1(?:\.0*)?)"


def _size(text: str, rows: int, columns: int) -> tuple[int, int]:
    """Read WIDTHxHEIGHT, where a negative number counts pixels for each column or row."""
    match = re.fullmatch(r"(-?[0-9]{1,9})[xX](-?[0-9]{1,9})", text.strip() or "768x1024")
    across, down = map(int, match.groups()) if match else (0, 0)
    width, height = max(across, -across * columns), max(down, -down * rows)
    if not (0 < width <= _MAX_SIDE and 0 < height <= _MAX_SIDE and width * height <= _MAX_PIXELS):
        raise UsageError(
            f"AFNI_XJPEG_IMXY is {text!r}. Write it as 768x1024, or as -10x-2 for each column and "
            f"row; the limits are {_MAX_SIDE} pixels a side and {_MAX_PIXELS} in all."
        )
    return width, height


def _colour(text: str) -> tuple[int, ...] | None:
    if text.lower() == "none":
        return None
    if match := re.fullmatch(f"rgbi:{_SHARE}/{_SHARE}/{_SHARE}", text):
        return tuple(round(255 * float(share)) for share in match.groups())
    try:
        return ImageColor.getrgb(text or "red")[:3]
    except ValueError:
        raise UsageError(
            f"AFNI_XJPEG_COLOR is {text!r}. Write it as rgbi:1.0/1.0/0.0, or none."
        ) from None


def write_picture(name: str, matrix: Floats, line: CommandLine) -> None:
    rows, columns = matrix.shape
    width, height = _size(line.variable("AFNI_XJPEG_IMXY"), rows, columns)
    colour = _colour(line.variable("AFNI_XJPEG_COLOR"))
    span = np.ptp(matrix, axis=0)
    shares = np.where(span > 0, (matrix - matrix.min(axis=0)) / (span + (span == 0)), matrix != 0)
    grey = Image.fromarray(np.round(255 * (1 - shares)).astype(np.uint8))
    picture = grey.resize((width, height), Image.Resampling.BOX).convert("RGB")
    if colour and width >= 2 * columns:  # or the lines would hide the columns
        for column in range(1, columns):
            left = round(column * width / columns)
            picture.paste(colour, (left, 0, left + 1, height))
    with writing(name) as path:
        picture.save(path, quality=95, subsampling=0)
