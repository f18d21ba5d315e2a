"""The nulledge stage's part of the report."""

import numpy as np

from bidsapp.derivatives.names import stem
from bidsapp.report.blocks import Block, Figure, Heading, Paragraph, Section, Table
from bidsapp.report.canvas import BLUE, GREY, ORANGE, finish, new_canvas, short
from bidsapp.report.connectivity import draw_matrix
from bidsapp.stages.nulledge import wording
from bidsapp.stages.nulledge.inputs import Edges
from bidsapp.stages.nulledge.options import NullEdgeOptions
from bidsapp.stages.nulledge.outputs import ALPHA, Analysis, Test, null_median

_MOST_DRAWN = 15


def _effects_figure(test: Test, edges: Edges) -> Figure:
    canvas = new_canvas(3.6)
    panels = canvas.subplots(1, 2)
    for panel, name, effect in zip(panels, test.names, test.main.effects, strict=True):
        limit = float(np.percentile(np.abs(effect), 99)) or float(np.abs(effect).max())
        image = draw_matrix(panel, edges.square(effect), edges.names, limit)
        canvas.colorbar(image, ax=panel, extend="both", shrink=0.8)
        panel.set_title(short(name, 40))
    return finish(canvas, "The effects; a trait's is in Fisher's z per unit. Grey is left out.")


def _null_figure(test: Test) -> Figure:
    canvas = new_canvas(2.4)
    drawn = [each for each in test.both if len(each.null)]
    panels = canvas.subplots(1, len(drawn), sharex=True, squeeze=False)[0]
    for panel, each, colour in zip(panels, drawn, (BLUE, GREY), strict=False):
        ends = each.null.min() - 1e-6, each.null.max() + 1e-6
        panel.stairs(*np.histogram(each.null, 50, ends), fill=True, color=colour)
        panel.axvline(each.r, color=ORANGE, linewidth=2)
        panel.set(title=f"{each.method}: p = {each.p:.3g}", xlabel="r", ylabel="draws")
    return finish(canvas, "Each null's draws, with the observed r in orange.")


def _details(analysis: Analysis, test: Test, p_holm: float) -> list[Block]:
    blocks: list[Block] = [Heading(test.title)]
    if analysis.draws:
        blocks.append(Paragraph(wording.verdict(test, p_holm, len(analysis.tests) > 1)))
    blocks.append(Paragraph(wording.correction(test)))
    if len(test.signflip.null) and (test.main.p <= ALPHA) != (test.signflip.p <= ALPHA):
        blocks.append(Paragraph(wording.disagreement(test, analysis.trait_r(test))))
    if test.names[1] not in analysis.design.traits:
        blocks.append(
            Paragraph(
                "The edge map must come from other people. Signflip's r is that of a joint fit "
                "with the trait inferred from the map, so it differs from the r of these matrices."
            )
        )
    return blocks


def _table(analysis: Analysis) -> Table:
    rows = [
        [
            *(test.title, test.main.r, test.corrected.r, wording.interval(test)),
            *(null_median(test.main), test.main.p, p_holm, test.main.p_floor),
            *(test.signflip.r, test.signflip.p),
        ]
        for test, p_holm in zip(analysis.tests, analysis.p_holm[:, 0].tolist(), strict=True)
    ]
    header = ["Effects of", "r", "r, corrected for noise", "95% interval", "Null r", "p"]
    header += ["p, Holm", "Least possible p", "Signflip r", "Signflip p"]
    null = analysis.tests[0].main.method
    return Table(f"Similarity of effects. Report p, which is from the {null} null.", header, rows)


def section(analysis: Analysis, options: NullEdgeOptions) -> Section:
    tests, p_holm = analysis.tests, analysis.p_holm[:, 0].tolist()
    blocks: list[Block] = [_table(analysis), Paragraph(wording.handling(analysis, options))]
    if analysis.draws:
        blocks.append(Paragraph(wording.exchangeability(analysis.design, options)))
    drawn = set(np.argsort([test.main.p for test in tests], kind="stable")[:_MOST_DRAWN].tolist())
    if len(drawn) < len(tests):
        blocks.append(Paragraph(f"Figures show the {len(drawn)} comparisons with the least p."))
    for i, test in enumerate(tests):
        blocks += _details(analysis, test, p_holm[i])
        if i in drawn:
            blocks.append(_effects_figure(test, analysis.edges))
            blocks += [_null_figure(test)] if analysis.draws else []
    title = f"Null-edge test: {stem(analysis.matrices.entities).replace('_', ' ')}"
    return Section(title, blocks, *wording.methods(analysis, options))
