"""The sync stage's part of the group's report."""

from collections.abc import Mapping, Sequence

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.templateflow import template_space
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.report.blocks import Block, Figure, Heading, Paragraph, Section, Table
from bidsapp.report.canvas import BLUE, GREY, ORANGE, finish, new_canvas, short
from bidsapp.report.maps import Brain, peak_of
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.common.wording import cleaning_sentences, in_prose, section_title
from bidsapp.stages.sync.compute import SyncResults, TermResult
from bidsapp.stages.sync.outputs import participant_rows
from bidsapp.stages.sync.summary import everyone, findings

_STEPS = ("before", "after, where fitted", "after, held out")
_MOST_LABELS = 50
_TESTS = {
    "template": "The held-out squared distance from the reference was regressed on {terms}, with "
    "heteroscedasticity-consistent errors and two-sided p (Freedman and Lane 1983).",
    "pairwise": "In {pairs} pairs of participants, each synchronised directly, the held-out "
    "squared distance was regressed on the squared difference in {terms} (after Joshi et al. "
    "2021), with a level for each participant and one-sided p (Dekker et al. 2007).",
}
_MULTIPLICATIVE = (
    "To allow for unequal noise, the product of a factor for each participant was first removed "
    "from the correlations at each location (after Spearman 1904), and the slope was tested "
    "against a margin that grows where the participants' levels go with the term."
)


def _participants_figure(results: SyncResults) -> Figure:
    means, participants = results.means.participants, results.cleaned.participants
    order = [i for i in np.argsort(means[:, 2]) if np.isfinite(means[i, 2])]
    canvas = new_canvas(3.4)
    axes = canvas.subplots()
    styles = ("s", GREY, GREY), ("^", GREY, "none"), ("o", BLUE, BLUE)
    for r, step, (marker, colour, face) in zip(means[order].T, _STEPS, styles, strict=True):
        axes.plot(r, marker, color=colour, label=step, ms=4, mfc=face)
    poor = np.flatnonzero(results.means.poor[order])
    if len(poor):
        axes.plot(poor, means[order, 2][poor], "o", color=ORANGE, label="synchronises badly")
    named = len(order) <= _MOST_LABELS
    names = [short(participants[i].name) for i in order] if named else []
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(ylabel="mean r", xlabel="" if named else "participants")
    canvas.legend(loc="outside upper right", ncols=4)
    return finish(canvas, "Each participant's correlation with the reference, worst first.")


def _noise_blocks(terms: Sequence[TermResult]) -> list[Block]:
    limitations = dict.fromkeys(result.test.limitation for result in terms)
    rows = dict.fromkeys(  # the two tests of a term mostly have the same checks
        (result.term, measure, check.count, check.r, check.p, check.outcome)
        for result in terms
        for measure, check in result.checks.items()
    )
    caption = (
        "Whether each term goes with the quality of the data. r is the stronger of Pearson's and "
        "Spearman's, and counts if p is 0.05 or less or its size is 0.5 or more."
    )
    header = ["Term", "Measure", "Participants", "r", "p", "Outcome"]
    return [Paragraph(" ".join(limitations)), Table(caption, header, list(rows))]


def _test_blocks(brain: Brain, terms: Sequence[TermResult]) -> list[Block]:
    rows, places, figures = [], [], []
    for result in terms:
        test, maps = result.test, result.maps
        if np.isnan(maps.t).all():
            continue
        t = maps.t if test.pairs is None else np.maximum(maps.t, 0)  # pairwise p is one-sided
        significant = maps.p_fwe <= 0.05
        counts: list[object] = [None] * 3
        if np.isfinite(maps.p).any():
            counts = [float(np.nanmin(maps.p_fwe)), significant.sum(), (maps.q <= 0.05).sum()]
        name, peak = f"{result.term}, {test.kind} test", peak_of(brain.locations, t)
        rows.append([test.kind, result.term, len(test.members), *peak, *counts])
        places.append(brain.peak_place(name, t))
        threshold = float(np.abs(t[significant]).min()) if significant.any() else 0.0
        drawn, shown = maps.t, "unthresholded"
        if threshold:
            drawn, shown = np.where(significant, t, 0), "where family-wise p is 0.05 or less"
        caption = f"The {test.kind} test of {result.term}, {shown}."
        figures.append(brain.figure(drawn, caption, label="t", threshold=threshold, name=name))
    header = ["Test", "Term", "Participants", "Peak t", "At", "Least FWE p", "FWE", "FDR"]
    caption = (
        "A positive t means a greater distance: from the reference as the term rises (template), "
        "or between participants who differ in it (pairwise). FWE and FDR count locations at 0.05."
    )
    table = Table(caption, header, rows, places)
    return [Heading("Group tests"), table, *_noise_blocks(terms), *figures]


def _methods(results: SyncResults, cleaning: CleaningOptions) -> str:
    cleaned = results.cleaned
    scans = [scan for each in cleaned.participants for scan in each.scans]
    template = "a template built jointly from all of them (after Akrami et al. 2019)"
    kind = "an orthogonal" if results.sync.method == "orthogonal" else "a permutation"
    sentences = [
        cleaning_sentences(scans, cleaning, cleaned.units[0]),
        f"The first {cleaned.times} uncensored volumes of {len(cleaned.participants)} participants "
        "were cleaned of that baseline, scaled to unit length, and synchronised to "
        f"{results.reference_name or template} by {kind} transform of time (BrainSync; Joshi et "
        f"al. 2018), fitted to {cleaned.fitted.sum()} locations in boldalign {__version__}. "
        f"Held-out correlations came from {cleaned.folds.max() + 1} folds of compact blocks of "
        "locations.",
    ]
    tests = list(dict.fromkeys(result.test for result in results.terms))
    for test in tests:
        pairs = 0 if test.pairs is None else len(test.pairs)
        sentences.append(_TESTS[test.kind].format(terms=" and on ".join(test.terms), pairs=pairs))
        if pairs and test.levels == "multiplicative":
            sentences.append(_MULTIPLICATIVE)
    if tests and len(tests[0].columns) > 1:
        sentences.append(f"Each term was adjusted for the rest of {in_prose(tests[0].columns)}.")
    if tests and results.permutations:
        sentences.append(
            f"Participants were permuted {results.permutations} times, and each map was corrected "
            "by the maximum statistic and by the false discovery rate (Benjamini and Hochberg "
            "1995)."
        )
    return " ".join(filter(None, sentences))


def section(
    entities: Mapping[str, str],
    results: SyncResults,
    cleaning: CleaningOptions,
    sample: GroupSample,
) -> Section:
    """Give the correlations by participant and by location, the tests, and the methods."""
    cleaned, maps = results.cleaned, results.means.maps
    target = results.reference_name or "the mean of the others"
    before, after, held_out = maps[:, cleaned.fitted[cleaned.usable]].mean(axis=1)
    summary = (
        f"The mean correlation with {target} is {before:z.3f} before synchronising, and "
        f"{held_out:z.3f} after it on held-out locations. On the locations that were fitted it is "
        f"{after:z.3f}, which is optimistic. Held-out locations still resemble their fitted "
        "neighbours, so in a small or smooth region the held-out figure is optimistic too."
    )
    blocks: list[Block] = [Paragraph(summary), _participants_figure(results)]
    blocks.append(Heading("Correlation at each location"))
    meshes = cleaned.participants[0].scans[0].run.meshes
    brain = Brain(cleaned.locations, template_space(entities), meshes)
    for step, r in zip(_STEPS, maps, strict=True):
        caption = f"Mean r {step}."
        blocks.append(brain.figure(r, caption, label="r", threshold=0, limit=1))
    if results.terms:
        blocks += _test_blocks(brain, results.terms)
    header = ["Participant", "Runs", "Volumes", "Censored", "Cut off", "Degrees of freedom"]
    header += ["r before", "r after", "r held out", "Synchronises badly"]
    caption = "Each participant's volumes, and mean correlation with the reference."
    blocks += [Heading("Participants"), Table(caption, header, participant_rows(results))]
    methods = _methods(results, cleaning)
    title = section_title("BrainSync", entities)
    return Section(title, blocks, methods, findings(results), everyone(results, sample))
