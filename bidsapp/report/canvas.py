"""What all figures share: their style, and becoming a block of a page."""

import base64
import warnings
from io import BytesIO
from threading import Lock

import matplotlib
from matplotlib.figure import Figure as Canvas

from bidsapp.report.blocks import Figure

WIDTH = 9.6
_DRAWING = Lock()  # matplotlib's fonts are not safe in threads, which a Dask worker may use
BLUE, ORANGE, GREY = "#1f5fa8", "#d9690a", "#8a93a0"

matplotlib.rcParams.update(
    {
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "text.parse_math": False,  # a dollar sign in a user's label is text
    }
)


def new_canvas(height: float, width: float = WIDTH) -> Canvas:
    """Start a figure. Sizes are in inches, at 100 pixels each."""
    return Canvas(figsize=(width, height), dpi=100, layout="constrained")


def finish(canvas: Canvas, caption: str) -> Figure:
    """Render a figure as a block of a report's section."""
    stream = BytesIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        canvas.savefig(stream, format="png", metadata={"Software": None})
    return Figure(caption, base64.b64encode(stream.getvalue()).decode())


def short(label: str, most: int = 24) -> str:
    """Cut a label to at most `most` characters, to fit on an axis."""
    return label if len(label) <= most else label[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"
