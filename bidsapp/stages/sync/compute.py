"""Finding the reference and each person's transform, and correlating on held-out locations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp.engine.jobs import Context
from bidsapp.messages import inform, progress, warn
from bidsapp.methods._procrustes import Method, columns, cosines
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.brainsync import transform_series
from bidsapp.methods.synctemplate import (
    correlate_after,
    correlate_held_out,
    joint_template,
    match,
)
from bidsapp.methods.synctests import choose_pairs
from bidsapp.stages.sync.inputs import Cohort, Person
from bidsapp.stages.sync.scratch import Listed, Shelf

TEMPLATE, REPRESENTATIVE = "template", "representative"
_MOST_PASSES = 50


@dataclass(frozen=True, eq=False)
class Fit:
    """Each person's results on disk. `reference` is a person's number, or None for a template.

    `target[0]` is the reference's series, or else the sum of everyone's synchronised series.
    """

    reference: int | None
    target: Shelf
    transforms: Shelf
    singular: Shelf
    before: Shelf
    after: Shelf
    held_out: Shelf
    history: tuple[float, ...] = ()


def _each(cohort: Cohort, context: Context, what: str, work: "partial[None]") -> None:
    with progress(what, len(cohort.people), "people") as advance:
        for _ in context.map(work, range(len(cohort.people))):
            advance(1)


def _clock(cohort: Cohort, reference: int | None) -> tuple[Floats, list[Ints]]:
    """Add up everyone, or take the reference, as acquired; give each person's rows of that.

    A row is one volume of one run, so that a censored volume shifts nobody's clock.
    """
    every = sorted({volume for each in cohort.people for volume in each.volumes})
    place = {volume: row for row, volume in enumerate(every)}
    rows: list[Ints] = [np.array([place[x] for x in each.volumes]) for each in cohort.people]
    total = np.zeros((len(every), len(cohort.usable)), cohort.series[0].dtype)
    for i in range(len(rows)) if reference is None else [reference]:
        for row, values in zip(rows[i], cohort.series[i], strict=True):
            total[row] += values
    return total, rows


def _correlate_before(cohort: Cohort, fit: Fit) -> Floats:
    """Fill in the correlations as acquired. Give the sum of everyone at the most shared volumes."""
    total, rows = _clock(cohort, fit.reference)
    for i, own in enumerate(rows):
        data = cohort.series[i]
        if fit.reference is None:
            others = total[own]
            others -= data
            fit.before[i] = cosines(others, data)
        else:
            shared = np.isin(own, rows[fit.reference])
            fit.before[i] = cosines(total[own[shared]], data[columns(shared)])
    shares = np.bincount(np.concatenate(rows))
    return total[
        columns(np.isin(range(len(total)), np.argsort(-shares, kind="stable")[: len(own)]))
    ]


def _pair_score(series: Listed, fitted: Bools, method: Method, pair: Ints) -> float:
    return match(series[pair[0]], series[pair[1]], fitted, method=method).score


def _representative(cohort: Cohort, context: Context) -> int:
    """The person who correlates best with the others, each synchronised to them."""
    chosen, seed = context.options, context.options.running.random_seed
    pairs = choose_pairs(len(cohort.people), chosen.sync_partners, seed=seed)
    work = partial(_pair_score, cohort.series, cohort.fitted, chosen.sync_method)
    totals = np.zeros(len(cohort.people))
    with progress("finding the representative", len(pairs), "pairs") as advance:
        for pair, score in zip(pairs, context.map(work, pairs), strict=True):
            totals[pair] += score
            advance(1)
    inform(f"the most representative is {cohort.people[int(totals.argmax())].name}")
    return int(totals.argmax())


def _fit_to_person(series: Listed, folds: Ints, method: Method, fit: Fit, i: int) -> None:
    target, data = fit.target[0], series[i]
    found = match(target, data, folds >= 0, method=method)
    fit.singular[i] = found.singular_values
    fit.transforms[i] = np.eye(len(data)) if i == fit.reference else found.transform
    fit.after[i] = correlate_after(target, data, fit.transforms[i])
    fit.held_out[i] = correlate_held_out(target, data, folds, method=method)


def _score_in_template(series: Listed, fitted: Bools, fit: Fit, i: int) -> None:
    total, data, transform = fit.target[0], series[i], fit.transforms[i]
    others = len(series) - 1
    fit.singular[i] = match(total, data, fitted, share=transform).singular_values / others
    fit.after[i] = fit.held_out[i] = correlate_after(total, data, transform, share=transform)


def _score_fold(
    series: Listed, folds: Ints, method: Method, fit: Fit, trial: tuple[int, Shelf], i: int
) -> None:
    """`trial` is a fold, with everyone's transforms fitted without it, and at -1 their sum."""
    (fold, shelf), data = trial, series[i]
    total, share, at = shelf[-1], shelf[i], columns(folds == fold)
    found = match(total, data, (folds >= 0) & (folds != fold), method=method, share=share)
    r = fit.held_out[i].copy()
    r[at] = correlate_after(total[:, at], data[:, at], found.transform, share=share)
    fit.held_out[i] = r


def _build(
    cohort: Cohort, context: Context, fitted: Bools, passes: int, shelf: Shelf, what: str
) -> tuple[float, ...]:
    """Put everyone's transforms on the shelf, and at -1 their sum. Give the history."""
    with progress(what, passes * len(cohort.people), "turns at most") as advance:
        template = joint_template(
            cohort.series,
            fitted,
            method=context.options.sync_method,
            passes=passes,
            transforms=shelf,
            scratch=Shelf(cohort.folder, "grams"),
            threads=context.threads,
            progress=advance,
        )
    shelf[-1] = template.total
    if passes > 1 and not template.converged:
        warn(f"The template was still improving after {passes} passes.")
    return template.history


def _fit_template(cohort: Cohort, fit: Fit, context: Context) -> tuple[float, ...]:
    method, folds = context.options.sync_method, cohort.folds
    shelf = Shelf(cohort.folder, "trial")
    history = _build(cohort, context, cohort.fitted, _MOST_PASSES, shelf, "building the template")
    # Any common transform is as good. This one is nearest to the time in which the data were taken.
    turn = match(_correlate_before(cohort, fit), shelf[-1], cohort.fitted, method=method).transform
    fit.target[0] = transform_series(turn, shelf[-1], threads=context.threads)
    for i in range(len(cohort.people)):
        fit.transforms[i] = turn @ shelf[i]
    _each(cohort, context, "scoring", partial(_score_in_template, cohort.series, folds >= 0, fit))
    # The others' transforms have seen this person at every fitted location, so taking the person
    # out of the sum is not enough. Each fold needs a template that was built without the fold.
    for fold in np.unique(folds[folds >= 0]).tolist():
        what = f"holding out fold {fold + 1}"
        _build(cohort, context, (folds >= 0) & (folds != fold), 1, shelf, what)
        work = partial(_score_fold, cohort.series, folds, method, fit, (fold, shelf))
        _each(cohort, context, what, work)
    return history


def named_reference(people: Sequence[Person], reference: str) -> int | None:
    """The number of the person whom `--reference` names, if it names one."""
    if reference in (TEMPLATE, REPRESENTATIVE):
        return None
    return [each.label for each in people].index(reference.removeprefix("sub-"))


def fit_cohort(cohort: Cohort, reference: str, context: Context) -> Fit:
    names = ("target", "transforms", "singular", "before", "after", "held-out")
    target, transforms, singular, before, after, held = (Shelf(cohort.folder, x) for x in names)
    shelves = target, transforms, singular, before, after, held
    if reference == TEMPLATE:
        return Fit(None, *shelves, _fit_template(cohort, Fit(None, *shelves), context))
    named = named_reference(cohort.people, reference)
    who = _representative(cohort, context) if named is None else named
    fit, method = Fit(who, *shelves), context.options.sync_method
    target[0] = cohort.series[who]
    _correlate_before(cohort, fit)
    work = partial(_fit_to_person, cohort.series, cohort.folds, method, fit)
    _each(cohort, context, "synchronising", work)
    return fit
