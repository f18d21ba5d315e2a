"""The report's part on regions of interest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bidsapp.report.blocks import Block, Cell, Finding, Heading, Paragraph, Section, Table, show
from bidsapp.report.canvas import short
from bidsapp.stages.common.wording import how_many_pass, in_prose
from bidsapp.stages.secondlevel.compute import ALPHA, SecondLevelResults
from bidsapp.stages.secondlevel.region_outputs import region_columns
from bidsapp.stages.secondlevel.regions import NOT_MIXED, RegionResults, RegionTest
from bidsapp.stages.secondlevel.summary import caveat
from bidsapp.stages.secondlevel.values import MOST_PANELS, values_figure

_MOST_REGIONS = 500
_MOST_CELLS = 6000
_MOST_NAMED = 3
_TITLES = {"se": "SE", "dof": "df", "dof_numerator": "Numerator df", "p_fwe": "FWE p"}
_TITLES |= {name: name.title() for name in ("region", "locations", "coverage", "effect")}


def _ranked(result: RegionTest) -> list[int]:
    """List the regions by their corrected p, then by their own. Those with no test come last."""
    return np.lexsort((result.fitted.p, result.p_fwe)).tolist()


def _test_table(results: RegionResults, result: RegionTest) -> Table:
    columns = region_columns(results, result)
    columns["coverage"] = [f"{x:.0%}" for x in columns["coverage"]]
    order = _ranked(result)[:_MOST_REGIONS]
    rows = [[column[i] for column in columns.values()] for i in order]
    for row in rows:
        row[-1] = Cell(row[-1], flagged=row[-1] <= ALPHA)
    caption = (
        f"The test of {result.test.name}. FWE p is corrected over the regions by "
        f"{result.correction}. Coverage is the share of a region that was analysed."
    )
    if len(order) < len(result.p_fwe):
        caption += f" These are the first {len(order)} regions; the _regions.tsv file has all."
    return Table(caption, [_TITLES.get(name, name) for name in columns], rows)


def _effects_table(results: RegionResults) -> Table:
    names, rows = results.regions.names, results.analysis.rows
    order = _ranked(results.tests[0])[: max(_MOST_CELLS // len(rows), 1)]
    caption = "Each participant's mean effect in each region, in the order of the first test."
    if len(order) < len(names):
        caption += f" These are {len(order)} of {len(names)}; the _effects.tsv file has all."
    cells = [[row.label, *means[order]] for row, means in zip(rows, results.effects, strict=True)]
    return Table(caption, ["Participant", *(names[i] for i in order)], cells)


def _blocks(results: RegionResults, maps: SecondLevelResults) -> Iterator[Block]:
    names = results.regions.names
    heading = "Regions of" if len(names) > 1 else "Mean in"
    yield Heading(f"{heading} {results.regions.in_words}")
    yield Paragraph(
        "These tests are valid, and their effects unbiased, only if the regions were chosen "
        "without these data. Picking the best of many regions biases its effect again."
    )
    if maps.analysis.estimator == "mixed":
        yield Paragraph(NOT_MIXED)
    for result in results.tests:
        yield _test_table(results, result)
        tested = [i for i in _ranked(result) if np.isfinite(result.p_fwe[i])]
        if drawn := tested[:MOST_PANELS]:
            heading = "Mean effects in the regions"
            if len(drawn) < len(tested):
                heading = f"The best {len(drawn)} of {len(tested)} in this same test, so biased"
            titles = [f"{short(names[i], 22)}\nFWE p = {result.p_fwe[i]:.2g}" for i in drawn]
            caption = f"Each participant's mean effect, for the test of {result.test.name}."
            values = results.effects[:, drawn]
            yield values_figure(maps, result.test, values, titles, heading, caption)
    yield _effects_table(results)


def _findings(results: RegionResults, maps: SecondLevelResults) -> Iterator[Finding]:
    for result, of_maps in zip(results.tests, maps.tests, strict=True):
        passing = [results.regions.names[i] for i in _ranked(result) if result.p_fwe[i] <= ALPHA]
        named = passing[:_MOST_NAMED]
        if len(passing) > _MOST_NAMED:
            named.append(f"{len(passing) - _MOST_NAMED} more")
        tested = int(np.isfinite(result.p_fwe).sum())
        text = f"{how_many_pass(len(passing), tested, 'regions')} {ALPHA} (FWE)"
        text += f": {in_prose(named)}." if passing else "."
        if len(result.p_fwe) == 1:
            statistic, p = show(result.fitted.statistic[0]), show(result.p_fwe[0])
            text = f"Mean in {results.regions.in_words}: {result.kind} = {statistic}, p = {p}."
        name = f"{result.test.name}, in regions"
        yield Finding(name, results.analysis.size, text + caveat(of_maps))


def _methods(results: RegionResults) -> str:
    how = "the permutation distribution of the maximum statistic"
    if not results.tests[0].permuted:
        how = "Holm's method (Holm 1979)"
    count = len(results.regions.names)
    where = results.regions.in_words
    if count > 1:
        where = f"each of the {count} regions of {where}"
    text = (
        f"Each participant's effect was also averaged within {where}, and "
        "the same design was fitted to these means by least squares"
    )
    if count == 1:
        return f"{text}."
    return f"{text}, with family-wise error controlled over the regions by {how}."


def with_regions(section: Section, results: RegionResults, maps: SecondLevelResults) -> Section:
    """Add the regions to the section of the analysis of the `maps`."""
    return replace(
        section,
        blocks=[*section.blocks, *_blocks(results, maps)],
        methods=f"{section.methods} {_methods(results)}",
        findings=[*section.findings, *_findings(results, maps)],
    )
