"""How either model's section of the report begins: whether the alignment helped."""

from bidsapp.errors import listing
from bidsapp.methods.warp import Benefit
from bidsapp.report.blocks import Block, Figure, Paragraph
from bidsapp.report.canvas import BLUE, GREY, ORANGE, finish, new_canvas
from bidsapp.stages.common.benefit import FLATTERED, HELD_OUT, HOW_TO_READ, NOT_KNOWN
from bidsapp.stages.register.benefit import Assessment


def _figure(benefit: Benefit) -> Figure:
    canvas = new_canvas(2.8, 6.0)
    axes = canvas.subplots()
    kept = [1.0, *benefit.smoothed_variance_kept.values()]
    scores = [benefit.unaligned, *benefit.smoothed.values()]
    axes.plot(kept, scores, "o-", color=ORANGE, label="smoothed")
    axes.plot(1.0, benefit.unaligned, "o", color=GREY, label="unaligned")
    axes.plot(benefit.variance_kept, benefit.aligned, "D", color=BLUE, label="aligned")
    for width, x, y in zip(benefit.smoothed, kept[1:], scores[1:], strict=True):
        axes.annotate(f"{width:g} mm", (x, y), (-3, 5), textcoords="offset points", ha="right")
    axes.set(
        xlabel="variance kept", ylabel="score", xlim=(0, max(1.0, benefit.variance_kept) + 0.1)
    )
    axes.margins(y=0.2)
    canvas.legend(loc="outside right upper")
    return finish(canvas, f"Higher is better, and further right is sharper. {HOW_TO_READ}")


def titled(title: str, assessment: Assessment | None) -> str:
    """Put the answer in a section's title, which stands even above the warnings."""
    return f"{title}: {assessment.scores.outcome}" if assessment else title


def benefit_blocks(assessment: Assessment | None) -> list[Block]:
    """Give the answer, what it rests on, and its figure."""
    if assessment is None:
        return [Paragraph(NOT_KNOWN)]
    basis = FLATTERED
    if assessment.data == HELD_OUT:
        basis = f"It rests on {listing(assessment.names)}, which share no noise with the fit."
    return [Paragraph(assessment.scores.verdict), _figure(assessment.benefit), Paragraph(basis)]
