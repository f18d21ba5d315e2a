"""Synchronising the group, and relating its distances to the participants' variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, cast

import numpy as np

from bidsapp.dataset.participants import Traits
from bidsapp.errors import DataError, counted, listing
from bidsapp.messages import inform, progress, warn
from bidsapp.methods import syncgroup
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.syncquality import ConfoundCheck, MeanCorrelations, mean_correlations
from bidsapp.methods.synctests import DistanceTest, choose_pairs, distance_test, pairwise_test
from bidsapp.stages.common.faults import explained
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.sync import quality
from bidsapp.stages.sync.inputs import CleanedGroup
from bidsapp.stages.sync.options import REPRESENTATIVE, TEMPLATE, SyncOptions
from bidsapp.stages.sync.scratch import ArrayStore, StoredDistances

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
class DistanceDesign:
    """The design of one kind of group test.

    Attributes
    ----------
    kind : {"template", "pairwise"}
        Whether it tests the distances from the reference, or those between participants.
    members : sequence of int
        The participants who enter it, by their place in the group.
    columns : dict of str to array (member,)
        The tested terms and the covariates.
    terms : dict of str to array (member,) of bool
        The columns that are tested, each with the members whom it compares. For a level of a
        category, those are its own and the first level's.
    pairs : array (pair, 2) or None
        Places in `members`, for the pairwise test.
    levels : {"multiplicative", "additive"}
        How the pairwise test removes each participant's own level.
    """

    kind: str
    members: Sequence[int]
    columns: dict[str, Floats]
    terms: dict[str, Bools]
    pairs: Ints | None
    levels: Literal["multiplicative", "additive"]

    @property
    def limitation(self) -> str:
        """What the sidecar and the report say that the test cannot do."""
        return _LIMITATIONS["template" if self.pairs is None else self.levels]

    def covariates(self, term: str) -> list[str]:
        """Name the columns that a term is adjusted for, which are all the others."""
        return [name for name in self.columns if name != term]

    def tester(self, term: str) -> Callable[..., DistanceTest]:
        """Give the function that tests a term, once it is given the distances."""
        others = [self.columns[name] for name in self.covariates(term)]
        covariates = np.column_stack(others) if others else None
        test: Callable[..., DistanceTest] = distance_test
        if self.pairs is not None:
            test = partial(pairwise_test, pairs=self.pairs, levels=self.levels)
        return partial(test, variable=self.columns[term], covariates=covariates)


@dataclass(frozen=True, eq=False)
class TermResult:
    """One term's `maps` under one `test`, and its `checks` by measure of data quality."""

    test: DistanceDesign
    term: str
    maps: DistanceTest
    checks: Mapping[str, ConfoundCheck]


@dataclass(frozen=True, eq=False)
class SyncResults:
    """All that a job finds. `cleaned` and `sync` read from the scratch folder, and end with it."""

    cleaned: CleanedGroup
    sync: syncgroup.GroupSync
    means: MeanCorrelations
    terms: Sequence[TermResult]
    permutations: int

    @property
    def reference_name(self) -> str | None:
        """The reference participant as in `sub-01`, or None for a template."""
        reference = self.sync.reference
        return None if reference is None else self.cleaned.participants[reference].name


def named_reference(labels: Sequence[str], reference: str) -> int | None:
    """Give the place of the participant whom `--reference` names, if it names one."""
    if reference in (TEMPLATE, REPRESENTATIVE):
        return None
    return labels.index(reference.removeprefix("sub-"))


def _terms(traits: Traits, names: Sequence[str], labels: Sequence[str]) -> dict[str, Bools]:
    """The terms of the tested variables, each with the participants whom it compares."""
    terms = {}
    for name in names:
        columns = traits.columns(labels, [name])
        for term, values in columns.items():
            in_other_categories = sum(columns.values()) - values
            terms[term] = in_other_categories == 0
    return terms


def _plan_test(
    kind: str, members: Sequence[int], labels: Sequence[str], traits: Traits, options: SyncOptions
) -> DistanceDesign:
    if len(members) < 4:
        raise DataError(
            f"The {kind} test needs 4 participants with {listing(traits.names)}, "
            f"and has {len(members)}. Fill those in, or select more."
        )
    entering = [labels[i] for i in members]
    terms = _terms(traits, options.sync_variable or traits.names, entering)
    pairs = None
    if kind == "pairwise":
        pairs = choose_pairs(len(members), options.sync_partners, seed=options.running.random_seed)
    test = DistanceDesign(
        kind, members, traits.columns(entering), terms, pairs, options.sync_levels
    )
    no_distances = np.zeros((len(members if pairs is None else pairs), 1))
    for term in terms:
        with explained(f"The {kind} test of {term!r} cannot be done."):
            test.tester(term)(no_distances, permutations=0)
    return test


def plan_tests(
    labels: Sequence[str], reference: int | None, traits: Traits | None, options: SyncOptions
) -> list[DistanceDesign]:
    """Build and check the design of each test that `--sync-tests` asks for.

    The participant at the place `reference` in `labels` is at no distance from the reference, and
    so enters only the pairwise test.
    """
    if traits is None:
        return []
    sample = GroupSample(tuple(labels)).without(traits.lacks)
    sample.warn_of_left_out()
    sample.check_groups(traits, traits.names)
    complete = [i for i, label in enumerate(labels) if label not in sample.left_out]
    members = {"template": [i for i in complete if i != reference], "pairwise": complete}
    wanted = [kind for kind in members if kind in options.sync_tests]
    return [_plan_test(kind, members[kind], labels, traits, options) for kind in wanted]


def _distances(
    test: DistanceDesign, sync: syncgroup.GroupSync, usable: Bools, workspace: syncgroup.Workspace
) -> StoredDistances:
    correlations, rows = sync.held_out, test.members
    if test.pairs is not None:
        correlations = syncgroup.correlate_pairs(
            sync, np.array(test.members)[test.pairs], workspace
        )
        rows = range(len(test.pairs))
    return StoredDistances(cast(ArrayStore, correlations), rows, usable)


def run_tests(
    tests: Sequence[DistanceDesign], results: SyncResults, seed: int, workspace: syncgroup.Workspace
) -> list[TermResult]:
    """Test each term by permutation, and check it against the quality of the data."""
    measures = quality.quality_measures(results.cleaned, results.means.participants[:, 2])
    if not results.permutations:
        warn("With '--permutations 0' the tests give effects and t, and no p.")
    tested = []
    for test in tests:
        distances = _distances(test, results.sync, results.cleaned.usable, workspace)
        for term, compared in test.terms.items():
            members = np.array(test.members)[compared]
            checks = quality.check_term(term, test.columns[term][compared], members, measures)
            step = f"{test.kind} test of {term}"
            with progress(step, distances.shape[1], "locations") as advance:
                maps = test.tester(term)(
                    distances,
                    permutations=results.permutations,
                    seed=seed,
                    mapper=workspace.mapper,
                    progress=advance,
                )
            if untested := np.isnan(maps.t).sum():
                where = counted(untested, "location")
                warn(f"At {where} the distances do not vary, and have no test (NaN).")
            tested.append(TermResult(test, term, maps, checks))
    return tested


def analyse(
    cleaned: CleanedGroup,
    tests: Sequence[DistanceDesign],
    traits: Traits | None,
    options: SyncOptions,
    workspace: syncgroup.Workspace,
) -> SyncResults:
    """Find the reference, synchronise every participant to it, and run the planned `tests`."""
    participants, series = cleaned.participants, cleaned.series
    method, seed = options.sync_method, options.running.random_seed
    labels = [each.label for each in participants]
    reference = named_reference(labels, options.reference or TEMPLATE)
    if options.reference == REPRESENTATIVE:
        pairs = choose_pairs(len(labels), options.sync_partners, seed=seed)
        reference = syncgroup.most_representative(
            series, pairs, cleaned.fitted, method=method, workspace=workspace
        )
        inform(f"the most representative is {participants[reference].name}")
    volumes = [each.volumes for each in participants]
    sync = syncgroup.synchronise_group(
        series, cleaned.folds, reference, volumes=volumes, method=method, workspace=workspace
    )
    if not sync.converged:
        warn(f"The template was still improving after {len(sync.history)} passes.")
    means = mean_correlations(sync, cleaned.usable)
    if means.poor.any():
        names = listing(participants[i].name for i in np.flatnonzero(means.poor).tolist())
        warn(f"These participants synchronise badly, and are kept: {names}. Check their data.")
    if options.reference == REPRESENTATIVE:  # who was not known when the tests were planned
        tests = plan_tests(labels, reference, traits, options)
    count = options.group.permutations
    results = SyncResults(cleaned, sync, means, (), _PERMUTATIONS if count is None else count)
    return replace(results, terms=run_tests(tests, results, seed, workspace)) if tests else results
