"""Phrases that the log shares with the report, which is only loaded if it is wanted."""

from bidsapp.stages.nulledge.compute import SimilarityTest
from bidsapp.stages.nulledge.inputs import TraitDesign

NO_SIGNFLIP = "The signflip null cannot keep to exchangeability blocks, so it has no p."


def rearrangement(design: TraitDesign) -> str:
    """Say how the null redraws a trait."""
    if not design.blocks:
        return "traits were shuffled among all participants"
    blocks = f"{len(set(design.blocks))} blocks of {design.block_column}"
    if design.whole_blocks:
        return f"traits' signs were flipped as one in each of {blocks}"
    return f"traits were shuffled within {blocks}"


def p_value(test: SimilarityTest) -> str:
    """State the main null's p, and its floor if the participants set that."""
    floor = f" (it cannot be below {test.main.p_floor:.3g})" if test.has_few_rearrangements else ""
    return f"{test.main.method} p = {test.main.p:.3g}{floor}"


def interval(test: SimilarityTest) -> str | None:
    """State the 95% interval of the corrected r, if there is one."""
    corrected = test.corrected
    return None if corrected.reason else f"{corrected.low:z.2f} to {corrected.high:z.2f}"


def corrected_r(test: SimilarityTest) -> str:
    """State r corrected for noise, or why it is unknown."""
    if test.corrected.reason:
        return f"r corrected for noise is n/a, because {test.corrected.reason}"
    return f"r corrected for noise is {test.corrected.r:z.2f} (95% interval {interval(test)})"
