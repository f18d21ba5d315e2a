"""What all figures share: their style, and becoming a block of a page."""

import base64
import re
import warnings
from io import StringIO
from threading import Lock

import matplotlib
import numpy as np
from matplotlib.figure import Figure as Canvas
from matplotlib.image import AxesImage
from PIL import Image

from bidsapp.report.blocks import Figure

WIDTH = 9.6
PRINT_DPI = 300
_MOST_PIXELS = 2000
_ROWS_AN_INCH = 70  # fewer than a screen's 96, since labels take some of the height
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # a label may hold them
_DRAWING = Lock()  # matplotlib's fonts are not safe in threads, which a Dask worker may use
BLUE, ORANGE, GREY = "#1f5fa8", "#d9690a", "#8a93a0"

matplotlib.rcdefaults()  # a matplotlibrc could turn a brain upside down, or hand labels to TeX
matplotlib.rcParams.update(
    {
        "font.size": 9,
        "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
        "svg.fonttype": "none",  # text stays text, which a drawing program can edit
        "svg.hashsalt": "boldalign",  # the same figure gives the same bytes
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "text.parse_math": False,  # a dollar sign in a user's label is text
    }
)


def new_canvas(height: float, width: float = WIDTH) -> Canvas:
    """Start a figure. Sizes are in inches."""
    return Canvas(figsize=(width, height), dpi=100, layout="constrained")


def blend_rows(image: AxesImage) -> None:
    """Blend the rows of a matrix that has more than a screen can show.

    A browser would skip some instead, which turns alternating rows into broad, false stripes.
    """
    rows, columns = image.get_size()
    most = int(_ROWS_AN_INCH * image.axes.bbox.height / image.axes.figure.dpi)
    if rows > most:
        colours = Image.fromarray(image.to_rgba(np.ma.asarray(image.get_array()), bytes=True))
        image.set_data(np.asarray(colours.resize((columns, most), Image.Resampling.BICUBIC)))


def finish(canvas: Canvas, caption: str) -> Figure:
    """Render a figure as a block of a report's section.

    It is a vector drawing, so draw many thousands of marks with `rasterized=True`.
    """
    for axes in canvas.axes:
        for image in axes.images:
            # An image with few pixels is stored as it is, and enlarged by whatever shows it.
            if max(image.get_size()) <= _MOST_PIXELS:
                image.set_interpolation("none")
    stream = StringIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        canvas.savefig(stream, format="svg", dpi=PRINT_DPI, metadata=_NO_METADATA)
    svg = _NOT_XML.sub("", stream.getvalue())
    return Figure(caption, base64.b64encode(svg.encode(errors="replace")).decode())


def short(label: str, most: int = 24) -> str:
    """Cut a label to at most `most` characters, to fit on an axis."""
    return label if len(label) <= most else label[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"
