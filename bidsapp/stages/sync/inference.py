"""Relating the distances to columns of participants.tsv."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from bidsapp.dataset.participants import Traits
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, listing
from bidsapp.messages import progress, warn
from bidsapp.methods._procrustes import Method
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.errors import MethodError
from bidsapp.methods.synctemplate import correlate_held_out
from bidsapp.methods.synctests import DistanceTest, choose_pairs, distance_test, pairwise_test
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.sync.compute import Fit
from bidsapp.stages.sync.inputs import Cohort, Person
from bidsapp.stages.sync.options import SyncOptions
from bidsapp.stages.sync.quality import Check, check_term, quality_measures
from bidsapp.stages.sync.scratch import Distances, Listed, Shelf

_PERMUTATIONS = 5000
_LIMITATIONS = {
    "template": "The template test cannot tell a noisier group from a different one: noise, as "
    "from motion, takes a participant further from the reference.",
    "multiplicative": "The pairwise test allows for unequal noise, but not for noise with a "
    "spatial pattern that the noisier participants share. Very smooth noise, strong noise in one "
    "region and motion artefacts can still pass for a difference.",
    "additive": "With '--sync-levels additive' the pairwise test cannot tell a noisier group from "
    "a different one.",
}


@dataclass(frozen=True, eq=False)
class Question:
    """One kind of test: its people by number, their columns, and which of those are tested.

    `pairs` count within `members`, and are None for the distances from the reference.
    `terms` marks the members whom each term compares: for a category, its own and the first's.
    """

    kind: str
    members: Sequence[int]
    columns: dict[str, Floats]
    terms: dict[str, Bools]
    pairs: Ints | None
    levels: Literal["multiplicative", "additive"]

    @property
    def limitation(self) -> str:
        return _LIMITATIONS["template" if self.pairs is None else self.levels]

    def covariates(self, term: str) -> list[str]:
        return [name for name in self.columns if name != term]

    def tester(self, term: str) -> Callable[..., DistanceTest]:
        others = [self.columns[name] for name in self.covariates(term)]
        x, z = self.columns[term], np.column_stack(others) if others else None
        if self.pairs is None:
            return partial(distance_test, variable=x, covariates=z)
        return partial(
            pairwise_test, pairs=self.pairs, variable=x, covariates=z, levels=self.levels
        )

    def checks(self, term: str, measures: dict[str, Floats]) -> list[Check]:
        compared = self.terms[term]
        members = np.array(self.members)[compared].tolist()
        return check_term(term, self.columns[term][compared], members, measures)


@dataclass(frozen=True, eq=False)
class Answer:
    question: Question
    term: str
    test: DistanceTest
    checks: Sequence[Check]


def permutation_count(options: SyncOptions) -> int:
    return _PERMUTATIONS if options.group.permutations is None else options.group.permutations


def _terms(traits: Traits, names: Sequence[str], labels: Sequence[str]) -> dict[str, Bools]:
    """The terms of the tested variables, each with the participants whom it compares."""
    terms = {}
    for name in names:
        columns = replace(traits, names=(name,)).columns(labels)
        for term, values in columns.items():
            in_other_categories = sum(columns.values()) - values
            terms[term] = in_other_categories == 0
    return terms


def _question(
    kind: str,
    members: Sequence[int],
    people: Sequence[Person],
    traits: Traits,
    options: SyncOptions,
) -> Question:
    if len(members) < 4:
        raise DataError(
            f"The {kind} test needs 4 people with {listing(traits.names)} in "
            f"{traits.table.path}, and has {len(members)}. Fill those in, or select more people."
        )
    labels, chosen = [people[i].label for i in members], options
    terms = _terms(traits, chosen.sync_variable or traits.names, labels)
    pairs = None
    if kind == "pairwise":
        pairs = choose_pairs(len(members), chosen.sync_partners, seed=options.running.random_seed)
    question = Question(kind, members, traits.columns(labels), terms, pairs, chosen.sync_levels)
    for term in terms:  # so that a fault in the design shows before the long work
        try:
            rows = len(members if pairs is None else pairs)
            question.tester(term)(np.zeros((rows, 1)), permutations=0)
        except MethodError as error:
            raise DataError(f"The {kind} test of {term!r} cannot be done. {error}") from None
    return question


def pose_questions(
    people: Sequence[Person], reference: int | None, traits: Traits | None, options: SyncOptions
) -> list[Question]:
    """The reference, who is at no distance from themselves, is only in the pairwise test."""
    if traits is None:
        return []
    sample = GroupSample(tuple(each.label for each in people)).without(traits.lacks)
    sample.warn_of_left_out()
    known = [i for i, each in enumerate(people) if each.label not in sample.left_out]
    members = {"template": [i for i in known if i != reference], "pairwise": known}
    wanted = [kind for kind in members if kind in options.sync_tests]
    return [_question(kind, members[kind], people, traits, options) for kind in wanted]


def _correlate_pair(
    series: Listed, folds: Ints, method: Method, shelf: Shelf, task: tuple[int, Ints]
) -> None:
    row, (first, second) = task
    shelf[row] = correlate_held_out(series[first], series[second], folds, method=method)


def _distances(question: Question, cohort: Cohort, fit: Fit, context: Context) -> Distances:
    if question.pairs is None:
        return Distances(fit.held_out, question.members, cohort.usable)
    shelf, pairs = Shelf(cohort.folder, "pairs"), np.array(question.members)[question.pairs]
    method = context.options.sync_method
    work = partial(_correlate_pair, cohort.series, cohort.folds, method, shelf)
    with progress("synchronising pairs", len(pairs), "pairs") as advance:
        for _ in context.map(work, enumerate(pairs)):
            advance(1)
    return Distances(shelf, range(len(pairs)), cohort.usable)


def answer(
    questions: Sequence[Question], cohort: Cohort, fit: Fit, held_out: Floats, context: Context
) -> list[Answer]:
    """`held_out` is each participant's mean held-out correlation with the reference."""
    if not questions:
        return []
    answers, permutations = [], permutation_count(context.options)
    measures = quality_measures(cohort, held_out)
    if not permutations:
        warn("With '--permutations 0' the tests give effects and t, and no p.")
    for question in questions:
        distances = _distances(question, cohort, fit, context)
        for term in question.terms:
            checks = question.checks(term, measures)
            what = f"{question.kind} test of {term}"
            with progress(what, distances.shape[1], "locations") as advance:
                test = question.tester(term)(
                    distances,
                    permutations=permutations,
                    seed=context.options.running.random_seed,
                    mapper=context.map,
                    progress=advance,
                )
            if idle := np.isnan(test.t).sum():
                warn(f"At {idle} locations the distances do not vary, and have no test (NaN).")
            answers.append(Answer(question, term, test, checks))
    return answers
