"""The sync stage's part of the group's report."""

from collections.abc import Mapping, Sequence

import numpy as np

from bidsapp import __version__
from bidsapp.derivatives.names import stem
from bidsapp.report.blocks import Block, Figure, Heading, Paragraph, Section, Table
from bidsapp.report.canvas import BLUE, GREY, ORANGE, finish, new_canvas, short
from bidsapp.report.slices import map_figure, peak_of
from bidsapp.stages.common.wording import cleaning_sentences
from bidsapp.stages.sync.compute import Fit
from bidsapp.stages.sync.inference import Answer, permutation_count
from bidsapp.stages.sync.inputs import Cohort
from bidsapp.stages.sync.options import SyncOptions
from bidsapp.stages.sync.outputs import Summary

_STEPS = ("before", "after, where fitted", "after, held out")
_MOST_LABELS = 50
_REFERENCES = {
    "Joshi et al. 2018": "Joshi AA, Chong M, Li J, Choi S, Leahy RM (2018). Are you thinking what "
    "I'm thinking? Synchronization of resting fMRI time-series across subjects. NeuroImage "
    "172:740-752.",
    "Akrami et al. 2019": "Akrami H, Joshi AA, Li J, Leahy RM (2019). Group-wise alignment of "
    "resting fMRI in space and time. SPIE Medical Imaging: Image Processing.",
    "Joshi et al. 2021": "Joshi AA, Choi S, Li J, Akrami H, Leahy RM (2021). A pairwise approach "
    "for fMRI group studies using BrainSync transform. SPIE Medical Imaging: Image Processing.",
    "Freedman and Lane 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of "
    "reported significance levels. Journal of Business and Economic Statistics 1:292-298.",
    "Dekker et al. 2007": "Dekker D, Krackhardt D, Snijders TAB (2007). Sensitivity of MRQAP tests "
    "to collinearity and autocorrelation conditions. Psychometrika 72:563-581.",
    "Spearman 1904": "Spearman C (1904). The proof and measurement of association between two "
    "things. American Journal of Psychology 15:72-101.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. "
    "Journal of the Royal Statistical Society B 57:289-300.",
}
_TESTS = {
    "template": "The held-out squared distance from the reference was regressed on {terms}, with "
    "heteroscedasticity-consistent errors and two-sided p (Freedman and Lane 1983).",
    "pairwise": "In {pairs} pairs of people, each synchronised directly, the held-out squared "
    "distance was regressed on the squared difference in {terms} (after Joshi et al. 2021), with a "
    "level for each person and one-sided p (Dekker et al. 2007).",
}
_MULTIPLICATIVE = (
    "To allow for unequal noise, the product of a factor for each participant was first removed "
    "from the correlations at each location (after Spearman 1904), and the slope was tested "
    "against a margin that grows where the participants' levels go with the term."
)


def _people_figure(cohort: Cohort, summary: Summary) -> Figure:
    order = [i for i in np.argsort(summary.people[:, 2]) if np.isfinite(summary.people[i, 2])]
    canvas = new_canvas(3.4)
    axes = canvas.subplots()
    for r, step, style in zip(summary.people[order].T, _STEPS, ("s", "^", "o"), strict=True):
        colour = BLUE if style == "o" else GREY
        axes.plot(r, style, color=colour, label=step, ms=4, mfc="none" if style == "^" else colour)
    if poor := [place for place, i in enumerate(order) if summary.poor[i]]:
        r = summary.people[order, 2][poor]
        axes.plot(poor, r, "o", color=ORANGE, label="synchronises badly")
    named = len(order) <= _MOST_LABELS
    names = [short(cohort.people[i].name) for i in order] if named else []
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(ylabel="mean r", xlabel="" if named else "people")
    canvas.legend(loc="outside upper right", ncols=4)
    return finish(canvas, "Each person's correlation with the reference, worst first.")


def _noise_blocks(answers: Sequence[Answer]) -> list[Block]:
    limitations = dict.fromkeys(each.question.limitation for each in answers)
    rows = dict.fromkeys(
        (each.term, x.measure, x.participants, x.r, x.p, x.outcome)
        for each in answers
        for x in each.checks
    )
    caption = (
        "Whether each term goes with the quality of the data. r is the stronger of Pearson's and "
        "Spearman's, and counts if p is 0.05 or less or its size is 0.5 or more."
    )
    header = ["Term", "Measure", "Participants", "r", "p", "Outcome"]
    return [Paragraph(" ".join(limitations)), Table(caption, header, list(rows))]


def _test_blocks(cohort: Cohort, answers: Sequence[Answer]) -> list[Block]:
    rows, figures, locations = [], [], cohort.locations
    for each in answers:
        test, question = each.test, each.question
        if np.isnan(test.t).all():
            continue
        t = test.t if question.pairs is None else np.maximum(test.t, 0)
        fwe, permuted = test.p_fwe <= 0.05, np.isfinite(test.p).any()
        found = (
            [float(np.nanmin(test.p_fwe)), fwe.sum(), (test.q <= 0.05).sum()] if permuted else []
        )
        peak = peak_of(locations, t)
        rows.append([question.kind, each.term, len(question.members), *peak, *found, *[None] * 3])
        cut = float(np.abs(t[fwe]).min()) if fwe.any() else 0.0
        shown = "where family-wise p is 0.05 or less" if cut else "unthresholded"
        caption = f"The {question.kind} test of {each.term}, {shown}."
        drawn = np.where(fwe, t, 0) if cut else test.t
        figures.append(map_figure(locations, drawn, caption, label="t", threshold=cut))
    header = ["Test", "Term", "People", "Peak t", "At", "Least FWE p", "FWE", "FDR"]
    caption = (
        "A positive t means a greater distance: from the reference as the term rises (template), "
        "or between people who differ in it (pairwise). FWE and FDR count locations at 0.05."
    )
    table = Table(caption, header, [x[:8] for x in rows])
    return [Heading("Group tests"), table, *_noise_blocks(answers), *figures]


def _methods(cohort: Cohort, fit: Fit, answers: Sequence[Answer], options: SyncOptions) -> str:
    scans = [scan for each in cohort.people for scan in each.scans]
    target = "a template built jointly from all of them (after Akrami et al. 2019)"
    if fit.reference is not None:
        target = cohort.people[fit.reference].name
    how = "an orthogonal" if options.sync_method == "orthogonal" else "a permutation"
    sentences = [
        cleaning_sentences(scans, options.cleaning, cohort.units[0]),
        f"The first {cohort.times} uncensored volumes of {len(cohort.people)} people were cleaned "
        f"of that baseline, scaled to unit length, and synchronised to {target} by {how} transform "
        f"of time (BrainSync; Joshi et al. 2018), fitted to {cohort.fitted.sum()} locations in "
        f"boldalign {__version__}. Held-out correlations came from {cohort.folds.max() + 1} folds "
        "of compact blocks of locations.",
    ]
    for question in dict.fromkeys(each.question for each in answers):
        pairs = 0 if question.pairs is None else len(question.pairs)
        terms = " and on ".join(question.terms)
        sentences.append(_TESTS[question.kind].format(terms=terms, pairs=pairs))
        if pairs and question.levels == "multiplicative":
            sentences.append(_MULTIPLICATIVE)
    if answers and len(columns := answers[0].question.columns) > 1:
        sentences.append(f"Each term was adjusted for the rest of {', '.join(columns)}.")
    if answers and (count := permutation_count(options)):
        sentences.append(
            f"People were permuted {count} times, and each map was corrected by the maximum "
            "statistic and by the false discovery rate (Benjamini and Hochberg 1995)."
        )
    return " ".join(filter(None, sentences))


def section(
    entities: Mapping[str, str],
    cohort: Cohort,
    fit: Fit,
    summary: Summary,
    answers: Sequence[Answer],
    options: SyncOptions,
) -> Section:
    target = (
        "the mean of the others" if fit.reference is None else cohort.people[fit.reference].name
    )
    before, after, held_out = summary.maps[:, cohort.fitted[cohort.usable]].mean(axis=1)
    header = ["Person", "Runs", "Volumes", "Censored", "Cut off", "Rank left"]
    blocks: list[Block] = [
        Paragraph(
            f"The mean correlation with {target} is {before:.3f} before synchronising, and "
            f"{held_out:.3f} after it on held-out locations. On the locations that were fitted it "
            f"is {after:.3f}, which flatters. Held-out locations still resemble their fitted "
            "neighbours, so in a small or smooth region that figure is optimistic too."
        ),
        _people_figure(cohort, summary),
        *(
            map_figure(cohort.locations, r, f"Mean r {step}.", label="r", threshold=0, limit=1)
            for step, r in zip(_STEPS, summary.maps, strict=True)
        ),
        *(_test_blocks(cohort, answers) if answers else []),
        Heading("People"),
        Table(
            "Each person's volumes, and mean correlation with the reference.",
            [*header, "r before", "r after", "r held out", "Synchronises badly"],
            summary.rows(cohort),
        ),
    ]
    methods = _methods(cohort, fit, answers, options)
    references = [text for cited, text in _REFERENCES.items() if cited in methods]
    return Section(f"BrainSync: {stem(entities).replace('_', ' ')}", blocks, methods, references)
