"""What the nulledge stage says of its results, in the log and the report."""

from collections import Counter

import numpy as np

from bidsapp import __version__
from bidsapp.errors import listing
from bidsapp.stages.nulledge.compute import Design
from bidsapp.stages.nulledge.options import NullEdgeOptions
from bidsapp.stages.nulledge.outputs import ALPHA, EDGE_MAP, Analysis, Test, null_median

JOINT = (
    "The joint null rejects too often if a trait has a real effect, as age and motion do. Drop "
    "--edge-null for the matched one."
)
NO_SIGNFLIP = "The signflip null cannot keep to exchangeability blocks, so it has no p."
_NULLEDGE = (
    "nulledge: a null model for comparing edges. https://github.com/DosenbachGreene/nulledge"
)
_REFERENCES = {
    "Bell and McCaffrey 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors "
    "for linear regression with multi-stage samples. Survey Methodology 28:169-181.",
    "Berger 1982": "Berger RL (1982). Multiparameter hypothesis testing and acceptance sampling. "
    "Technometrics 24:295-300.",
    "Holm 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6:65-70.",
    "Spearman 1904": "Spearman C (1904). The proof and measurement of association between two "
    "things. American Journal of Psychology 15:72-101.",
}


def rearrangement(design: Design, options: NullEdgeOptions) -> str:
    if not design.blocks:
        return "traits were shuffled among all participants"
    blocks = f"{len(set(design.blocks))} blocks of {options.blocks}"
    if design.whole_blocks:
        return f"traits' signs were flipped as one in each of {blocks}"
    return f"traits were shuffled within {blocks}"


def p_value(test: Test) -> str:
    found = test.main
    floor = f" (it cannot be below {found.p_floor:.3g})" * test.has_few_rearrangements
    return f"{found.method} p = {found.p:.3g}{floor}"


def interval(test: Test) -> str | None:
    found = test.corrected
    return None if found.reason else f"{found.low:.2f} to {found.high:.2f}"


def corrected_r(test: Test) -> str:
    if test.corrected.reason:
        return f"r corrected for noise is n/a, because {test.corrected.reason}"
    return f"r corrected for noise is {test.corrected.r:.2f} (95% interval {interval(test)})"


def correction(test: Test) -> str:
    text = f"The value of {corrected_r(test)}."
    if test.corrected.reason:
        return text
    text += (
        " It estimates the correlation of the true effects. Unrelated patterns also correlate by "
        "chance, so p, and not this interval, says whether they are related."
    )
    if test.names[1] == EDGE_MAP:
        text += " The map's own noise is unknown and stays in, which draws the estimate towards 0."
    return text


def verdict(test: Test, p_holm: float, several: bool) -> str:
    found, centre = test.main, null_median(test.main)
    if p_holm <= ALPHA:
        way = "more" if found.r > centre else "less"
        finding = f"The effects are {way} alike than unrelated effects would be"
    elif found.p_floor > ALPHA:
        finding = f"This test cannot reach {ALPHA}, whatever the effects"
    else:
        finding = "There is no evidence that the effects are related"
    after = f", and {p_holm:.3g} after Holm's correction" if several else ""
    return (
        f"{finding}: r = {found.r:.2f}, where unrelated effects would give about {centre:.2f}; "
        f"{p_value(test)}{after}."
    )


def disagreement(test: Test, trait_r: float) -> str:
    main, signflip = test.both
    start = (
        f"The two nulls disagree at {ALPHA}: {main.method} gives p = {main.p:.3g} and "
        f"signflip p = {signflip.p:.3g}. Report the matched one."
    )
    if np.isnan(trait_r):
        return (
            f"{start} The {main.method} null compares the trait's effect with the map as given. "
            "Signflip compares it with the effect of a trait inferred from the map, and ignores "
            "that the errors of those two effects are correlated."
        )
    return (
        f"{start} The traits correlate at {trait_r:.2f}. When traits are fitted together, the "
        "errors of their effects correlate about as strongly with the opposite sign, which moves "
        f"r even if the effects are unrelated. The {main.method} null allows for that, and is "
        f"centred on {null_median(main):.2f}. Signflip measures r from 0, so it can take those "
        "errors for a finding, or miss a likeness that they cancel. The nulls can also differ in "
        "width."
    )


def handling(analysis: Analysis, options: NullEdgeOptions) -> str:
    design, edges = analysis.design, analysis.edges
    runs = sum(len(analysis.matrices.participants[label]) for label in design.people)
    reasons = Counter(
        "lacks too many edges" if label in edges.left_out else why
        for label, why in design.sample.left_out.items()
    )
    return (
        f"{len(design.people)} participants with {runs} matrices were used. Parcels were aligned "
        "by name, and each participant's runs were averaged in Fisher's z with equal weights, over "
        "those that have each edge. Each needed every column, and could lack at most "
        f"{options.max_missing_edges:.0%} of the edges; participants left out: "
        f"{listing(f'{count} ({why})' for why, count in reasons.items())}. "
        f"Of {len(edges.used)} edges, {edges.values.shape[1]} were used; edges left out: "
        f"{listing(f'{count} ({why})' for why, count in edges.dropped.items())}. "
        "Nothing was imputed."
    )


def exchangeability(design: Design, options: NullEdgeOptions) -> str:
    start = f"For the null, {rearrangement(design, options)}."
    if not design.blocks:
        return f"{start} If they come from several sites or are related, pass --blocks."
    if design.whole_blocks:
        return f"{start} {NO_SIGNFLIP}"
    within = "Each block's mean was fitted, so the effects are those within blocks."
    if design.alone:
        within += f" The {len(design.alone)} participants who are alone in theirs add nothing."
    return f"{start} {within} {NO_SIGNFLIP}"


def _null_sentences(analysis: Analysis, options: NullEdgeOptions) -> list[str]:
    start = f"Two-sided p values come from {analysis.draws} draws of"
    if options.edge_null == "joint":
        sentences = [f"{start} a permutation null that redrew the traits' effects together."]
    else:
        sentences = [
            f"{start} each of two nulls, which held one map and redrew the other; the larger p is "
            f"given (Berger 1982). To redraw an effect, {rearrangement(analysis.design, options)}."
        ]
        if options.edge_map:
            sentences.append("The given map was redrawn as a random mixture of the connectomes.")
    if len(analysis.tests) > 1:
        sentences.append(f"P was corrected for {len(analysis.tests)} comparisons (Holm 1979).")
    if not analysis.design.blocks:
        sentences.append("The p values of nulledge's sign-flip null are given too.")
    return sentences


def methods(analysis: Analysis, options: NullEdgeOptions) -> tuple[str, list[str]]:
    """Give the methods text and its references."""
    chosen, design = options, analysis.design
    kind = f"{'a weighted ' if chosen.edge_weights else ''}{chosen.edge_similarity.title()}"
    adjusted = ["an intercept", *design.covariate_names]
    if design.adjusts_for_blocks:
        adjusted[0] = f"an intercept for each {options.blocks}"
    sentences = [
        f"In {len(design.people)} participants, Fisher's z of {analysis.edges.values.shape[1]} "
        f"edges was regressed on {listing(design.traits)}"
        f"{', two at a time' * (len(design.traits) > 2)}, adjusting for {listing(adjusted)}, in "
        f"boldalign {__version__}. Effects were compared by {kind} correlation over edges."
    ]
    if chosen.edge_map:
        sentences.append(f"Each trait was fitted alone for comparison with {chosen.edge_map.name}.")
    if any(test.corrected.reason is None for test in analysis.tests):
        sentences.append(
            "The correlation was corrected for attenuation (Spearman 1904), with the noise in the "
            "traits' effects estimated from the residuals (Bell and McCaffrey 2002), and given a "
            f"95% interval by a linearised jackknife over "
            f"{'blocks' if design.whole_blocks else 'participants'}."
        )
    if analysis.draws:
        sentences += _null_sentences(analysis, options)
    text = " ".join(sentences)
    return text, [_NULLEDGE, *(full for short, full in _REFERENCES.items() if short in text)]
