"""The one path from a description of an analysis to its files and its part of the report."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidsapp.dataset.templateflow import find_anatomy, template_space
from bidsapp.derivatives.names import stem
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, UsageError, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.errors import MethodError
from bidsapp.methods.group import fit_group
from bidsapp.report.blocks import Section, Table, as_text
from bidsapp.stages.secondlevel.atlases import choose_atlas
from bidsapp.stages.secondlevel.corrections import correct
from bidsapp.stages.secondlevel.description import Analysis, Inference, Row, Test
from bidsapp.stages.secondlevel.options import PERMUTATIONS, SecondLevelOptions
from bidsapp.stages.secondlevel.outputs import write_results
from bidsapp.stages.secondlevel.reading import check_maps, read_rows
from bidsapp.stages.secondlevel.results import Results, fit_rows

__all__ = ["Analysis", "Inference", "Row", "Test", "inference_for", "run_analysis"]

_SMALL_GROUP = 20


def inference_for(options: SecondLevelOptions, entities: Mapping[str, str]) -> Inference:
    """The inference that the flags ask for, apart from exchangeability blocks."""
    chosen, count = options, options.group.permutations
    if chosen.whole_blocks and not chosen.blocks:
        raise UsageError("--whole-blocks needs --blocks COLUMN. Add it.")
    if chosen.equal_variances and chosen.unequal_variances:
        raise UsageError("--equal-variances and --unequal-variances contradict. Choose one.")
    space = template_space(entities)
    return Inference(
        PERMUTATIONS if count is None else count,
        tuple(dict.fromkeys(chosen.corrections)),
        chosen.cluster_p,
        chosen.connectivity,
        chosen.min_people,
        atlas=choose_atlas(chosen.cluster_atlas, space),
        template=find_anatomy(space),
        mask=options.selection.mask,
        alternative="two-sided" if "sub" in entities else chosen.alternative,
    )


def _check_design(analysis: Analysis) -> None:
    """Try each test on made-up data, so that a fault is named before any map is read."""
    made_up = np.arange(len(analysis.rows))[:, None] + 1.0
    for test in analysis.tests:
        try:
            fit_group(
                made_up,
                analysis.design,
                [test.weights],
                estimator=analysis.estimator_of(test),
                variances=made_up if analysis.estimator in ("mixed", "fixed") else None,
                groups=test.groups.labels or None,
            )
        except MethodError as error:
            raise DataError(
                f"Cannot test {test.name!r} with the columns {listing(analysis.columns)}. {error}"
            ) from None


def _with_people_as_blocks(analysis: Analysis) -> Analysis:
    """Several rows of one person are not independent, so they are rearranged together."""
    units = analysis.units
    then = "Rely on the corrected maps, which rest on permutations."
    if not analysis.inference.permutations:
        then = "So does the FDR, with no --permutations. Add them."
    if analysis.inference.whole_blocks and len(set(analysis.inference.blocks)) < len(set(units)):
        warn(f"The uncorrected p treats the people of a block as independent. {then}")
    if len(set(units)) == len(units) or analysis.estimator == "fixed":
        return analysis
    marks = np.equal.outer(units, sorted(set(units)))
    with_people, without = (np.hstack([analysis.design, x]) for x in (marks, marks[:, :0]))
    if analysis.repeats == 1 and np.linalg.matrix_rank(with_people) > np.linalg.matrix_rank(
        without
    ):
        warn(f"The uncorrected p treats a person's several rows as independent. {then}")
    blocks, whole = analysis.inference.blocks, analysis.inference.whole_blocks
    if blocks and whole and len(set(zip(units, blocks, strict=True))) == len(set(units)):
        return analysis
    if len(set(zip(units, blocks, strict=False))) > len(set(blocks)):  # or they are the people
        warn("--blocks would part a person's rows, so whole people's signs are flipped instead.")
    inference = replace(analysis.inference, blocks=tuple(units), whole_blocks=True)
    return replace(analysis, inference=inference)


def _warn_of_assumptions(analysis: Analysis) -> None:
    for test in analysis.tests:
        for caveat in test.groups.caveats:
            warn(caveat)
    sizes = [size for test in analysis.tests for size in Counter(test.groups.labels).values()]
    small = any(size < _SMALL_GROUP for size in sizes)
    if small or analysis.estimator == "mixed" or analysis.repeats > 1:
        then = "Prefer the corrected maps, which rest on permutations."
        if not analysis.inference.permutations:
            then = "With no --permutations the FDR rests on them, and may find too much."
        warn(f"This test's uncorrected p values can be too small far in the tail. {then}")
    joint = [test.name for test in analysis.tests if test.weights.ndim > 1]
    if joint and analysis.inference.alternative != "two-sided":
        warn(f"An F test has no direction, so --alternative does not apply to {listing(joint)}.")


def _show_plan(analysis: Analysis) -> None:
    print(
        f"secondlevel {stem(analysis.entities)}: {len(set(analysis.units))} "
        f"{'maps' if analysis.within_person else 'people'}; estimator: {analysis.estimator}; "
        f"permutations: {analysis.inference.permutations}; "
        f"alternative: {analysis.inference.alternative}"
    )
    design = [[x.label, *row] for x, row in zip(analysis.rows, analysis.design, strict=True)]
    tests = [
        [test.name, "t" if test.weights.ndim == 1 else "F", *(row.round(12) + 0.0)]
        for test in analysis.tests
        for row in np.atleast_2d(test.weights)
    ]
    print(as_text(Table("Design", ["Row", *analysis.columns], design)))
    print(as_text(Table("Tests", ["Name", "Kind", *analysis.columns], tests)))
    for test in analysis.tests:
        if groups := sorted(set(test.groups.labels)):
            print(f"{test.name} has a variance for each of: {listing(groups)}")


def run_analysis(analysis: Analysis, context: Context) -> Section | None:
    """Read, fit, correct and write. Under --dry-run, only check and show the design."""
    analysis.sample.warn_of_left_out()
    _check_design(analysis)
    check_maps(analysis)
    _warn_of_assumptions(analysis)
    analysis = _with_people_as_blocks(analysis)
    if context.options.running.dry_run:
        _show_plan(analysis)
        return None
    data = read_rows(analysis, analysis.inference.mask)
    fits = len({test.groups.labels for test in analysis.tests})
    with progress("fitting", fits * len(data.locations), "locations") as advance:
        fit = fit_rows(analysis, data, context.threads, advance)
    tests = zip(analysis.tests, fit.tests, strict=True)
    corrected = tuple(correct(analysis, data, test, found, context) for test, found in tests)
    results = Results(analysis, data, fit, corrected)
    if outlying := [row[0] for row in results.people if row[-1]]:
        warn(f"The maps of {listing(outlying)} stand out from the rest. They are kept.")
    write_results(results, context)
    if not context.wants_report:
        return None
    from bidsapp.stages.secondlevel.summary import section

    return section(results)
