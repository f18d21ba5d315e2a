"""The nulledge stage's section of the report, with the paragraph for a paper's methods."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.text import read_sidecar
from bidsapp.errors import listing
from bidsapp.report.blocks import (
    Block,
    Figure,
    Finding,
    Heading,
    Paragraph,
    ParticipantQuality,
    Section,
    Table,
)
from bidsapp.report.canvas import BLUE, GREY, ORANGE, finish, new_canvas, short
from bidsapp.report.connectivity import draw_matrix
from bidsapp.stages.common.quality import read_quality, with_exclusions
from bidsapp.stages.common.wording import in_prose, section_title
from bidsapp.stages.nulledge import compute, wording
from bidsapp.stages.nulledge.inputs import Edges, TraitDesign
from bidsapp.stages.nulledge.options import NullEdgeOptions

_MOST_DRAWN = 15


def section(results: compute.NullEdgeResults, options: NullEdgeOptions) -> Section:
    """Show a table of all comparisons, how the data were handled, and then each comparison."""
    tests = results.tests
    p_holm = results.p_holm[:, 0].tolist()
    blocks: list[Block] = [_overview(results), _handling(results, options.max_missing_edges)]
    if options.draws:
        blocks.append(Paragraph(_exchangeability(results.design)))
    drawn = np.argsort([test.main.p for test in tests], kind="stable")[:_MOST_DRAWN]
    if len(drawn) < len(tests):
        blocks.append(Paragraph(f"Figures show the {len(drawn)} comparisons with the smallest p."))
    for i, test in enumerate(tests):
        blocks.append(Heading(test.title))
        if options.draws:
            blocks.append(Paragraph(_verdict(test, p_holm[i], several=len(tests) > 1)))
        blocks += map(Paragraph, _remarks(test))
        if i in drawn:
            blocks.append(_effects_figure(test, results.edges))
        if i in drawn and options.draws:
            blocks.append(_null_figure(test))
    methods = " ".join(_methods(results, options))
    title = section_title("Null-edge test", results.matrices.entities)
    findings = []
    for test, p in zip(tests, p_holm, strict=True):
        text = _verdict(test, p, len(tests) > 1) if options.draws else f"r = {test.main.r:.2f}."
        findings.append(Finding(test.title, results.design.size, text))
    return Section(title, blocks, methods, findings, _participants(results))


def _participants(results: compute.NullEdgeResults) -> list[ParticipantQuality]:
    recorded = []
    for files in results.matrices.participants.values():
        recorded.append(read_quality([(file, read_sidecar(file.path)) for file in files]))
    return with_exclusions(recorded, results.design.sample)


def _overview(results: compute.NullEdgeResults) -> Table:
    rows = [
        [
            *(test.title, test.main.r, test.corrected.r, wording.interval(test)),
            *(compute.null_median(test.main), test.main.p, p_holm, test.main.p_floor),
            *(test.signflip.r, test.signflip.p),
        ]
        for test, p_holm in zip(results.tests, results.p_holm[:, 0].tolist(), strict=True)
    ]
    header = ["Effects of", "r", "r, corrected for noise", "95% interval", "Null r", "p"]
    header += ["p, Holm", "Least possible p", "Signflip r", "Signflip p"]
    null = results.tests[0].main.method
    return Table(f"Similarity of effects. Report p, which is from the {null} null.", header, rows)


def _handling(results: compute.NullEdgeResults, max_missing_edges: float) -> Paragraph:
    sample, edges = results.design.sample, results.edges
    runs = sum(len(results.matrices.participants[label]) for label in sample.participants)
    reasons = Counter(
        "lacks too many edges" if label in edges.left_out else why
        for label, why in sample.left_out.items()
    )
    return Paragraph(
        f"{results.design.size} participants with {runs} matrices were used. Parcels were aligned "
        "by name, and each participant's runs were averaged in Fisher's z with equal weights, over "
        "those that have each edge. Each needed every column, and could lack at most "
        f"{max_missing_edges:.0%} of the edges; participants left out: "
        f"{listing(f'{count} ({why})' for why, count in reasons.items())}. "
        f"Of {len(edges.used)} edges, {edges.count} were used; edges left out: "
        f"{listing(f'{count} ({why})' for why, count in edges.dropped.items())}. "
        "Nothing was imputed."
    )


def _exchangeability(design: TraitDesign) -> str:
    start = f"For the null, {wording.rearrangement(design)}."
    if not design.blocks:
        return f"{start} If they come from several sites or are related, pass --blocks."
    if design.whole_blocks:
        return f"{start} {wording.NO_SIGNFLIP}"
    within = "Each block's mean was fitted, so the effects are those within blocks."
    if design.alone:
        within += f" Those alone in theirs ({len(design.alone)}) add nothing."
    return f"{start} {within} {wording.NO_SIGNFLIP}"


def _verdict(test: compute.SimilarityTest, p_holm: float, several: bool) -> str:
    r, centre = test.main.r, compute.null_median(test.main)
    if p_holm <= compute.ALPHA:
        way = "more" if r > centre else "less"
        finding = f"The effects are {way} alike than unrelated effects would be"
    elif test.main.p_floor > compute.ALPHA:
        finding = f"This test cannot reach {compute.ALPHA}, whatever the effects"
    else:
        finding = "There is no evidence that the effects are related"
    after = f", and {p_holm:.3g} after Holm's correction" if several else ""
    return (
        f"{finding}: r = {r:.2f}, where unrelated effects would give about {centre:.2f}; "
        f"{wording.p_value(test)}{after}."
    )


def _remarks(test: compute.SimilarityTest) -> Iterator[str]:
    """Give the paragraphs that say how to read one comparison."""
    of_edge_map = test.names[1] == compute.EDGE_MAP
    text = f"The value of {wording.corrected_r(test)}."
    if not test.corrected.reason:
        text += (
            " It estimates the correlation of the true effects. Unrelated patterns also correlate "
            "by chance, so p, and not this interval, says whether they are related."
        )
    if not test.corrected.reason and of_edge_map:
        text += " The map's own noise is unknown and stays in, which draws the estimate towards 0."
    yield text
    if len(test.signflip.null) and (test.main.p <= compute.ALPHA) != (
        test.signflip.p <= compute.ALPHA
    ):
        yield _disagreement(test)
    if of_edge_map:
        yield (
            "The edge map must come from other participants. Signflip's r is that of a joint fit "
            "with the trait inferred from the map, so it differs from the r of these matrices."
        )


def _disagreement(test: compute.SimilarityTest) -> str:
    main, signflip = test.both
    start = (
        f"The two nulls disagree at {compute.ALPHA}: {main.method} gives p = {main.p:.3g} and "
        f"signflip p = {signflip.p:.3g}. Report the matched one."
    )
    if np.isnan(test.trait_r):
        return (
            f"{start} The {main.method} null compares the trait's effect with the map as given. "
            "Signflip compares it with the effect of a trait inferred from the map, and ignores "
            "that the errors of those two effects are correlated."
        )
    return (
        f"{start} The traits correlate at {test.trait_r:.2f}. When traits are fitted together, the "
        "errors of their effects correlate about as strongly with the opposite sign, which moves "
        f"r even if the effects are unrelated. The {main.method} null allows for that, and is "
        f"centred on {compute.null_median(main):.2f}. Signflip measures r from 0, so it can take "
        "those errors for a finding, or miss a likeness that they cancel. The nulls can also "
        "differ in width."
    )


def _effects_figure(test: compute.SimilarityTest, edges: Edges) -> Figure:
    canvas = new_canvas(3.6)
    panels = canvas.subplots(1, 2)
    for panel, name, effect in zip(panels, test.names, test.main.effects, strict=True):
        limit = float(np.percentile(np.abs(effect), 99)) or float(np.abs(effect).max())
        image = draw_matrix(panel, edges.square(effect), edges.parcels, limit)
        canvas.colorbar(image, ax=panel, extend="both", shrink=0.8)
        panel.set_title(short(name, 40))
    return finish(canvas, "The effects; a trait's is in Fisher's z per unit. Grey is left out.")


def _null_figure(test: compute.SimilarityTest) -> Figure:
    canvas = new_canvas(2.4)
    drawn = [result for result in test.both if len(result.null)]
    panels = canvas.subplots(1, len(drawn), sharex=True, squeeze=False)[0]
    for panel, result, colour in zip(panels, drawn, (BLUE, GREY), strict=False):
        ends = result.null.min() - 1e-6, result.null.max() + 1e-6  # the draws may all be equal
        panel.stairs(*np.histogram(result.null, 50, ends), fill=True, color=colour)
        panel.axvline(result.r, color=ORANGE, linewidth=2)
        panel.set(title=f"{result.method}: p = {result.p:.3g}", xlabel="r", ylabel="draws")
    return finish(canvas, "Each null's draws, with the observed r in orange.")


def _methods(results: compute.NullEdgeResults, options: NullEdgeOptions) -> Iterator[str]:
    design = results.design
    in_pairs = ", two at a time" if len(design.traits) > 2 else ""
    others = list(design.covariates)
    if design.adjusts_for_blocks:
        others.append(f"an intercept for each {design.block_column}")
    adjusted = f", adjusting for {in_prose(others)}" if others else ""
    weighted = "a weighted " if options.edge_weights else ""
    yield (
        f"In {design.size} participants, Fisher's z of {results.edges.count} edges was regressed "
        f"on {in_prose(design.traits)}{in_pairs}{adjusted}, in boldalign {__version__}. Effects "
        f"were compared by {weighted}{options.edge_similarity.title()} correlation over edges, "
        "after the nulledge package."
    )
    if options.edge_map:
        yield f"Each trait was fitted alone for comparison with {options.edge_map.name}."
    if any(test.corrected.reason is None for test in results.tests):
        units = "blocks" if design.whole_blocks else "participants"
        yield (
            "The correlation was corrected for attenuation (Spearman 1904), with the noise in the "
            "traits' effects estimated from the residuals (Bell and McCaffrey 2002), and given a "
            f"95% interval by a linearised jackknife over {units}."
        )
    if not options.draws:
        return
    start = f"Two-sided p values come from {options.draws} draws of"
    if options.edge_null == "joint":
        yield f"{start} a permutation null that redrew the traits' effects together."
    else:
        yield (
            f"{start} each of two nulls, which held one map and redrew the other; the larger p is "
            f"given (Berger 1982). To redraw an effect, {wording.rearrangement(design)}."
        )
        if options.edge_map:
            yield "The given map was redrawn as a random mixture of the connectomes."
    if len(results.tests) > 1:
        yield f"P was corrected for {len(results.tests)} comparisons (Holm 1979)."
    if not design.blocks:
        yield "The p values of nulledge's sign-flip null are given too."
