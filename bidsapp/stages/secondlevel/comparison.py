"""The report's view of registered maps beside the unregistered ones."""

from dataclasses import replace

import numpy as np

from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.surfaces import open_data
from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.report.blocks import Block, Heading, Paragraph, Table
from bidsapp.report.slices import peak_of
from bidsapp.stages.secondlevel.compute import Results, fit_rows
from bidsapp.stages.secondlevel.figures import comparison_figure
from bidsapp.stages.secondlevel.inputs import Data, read_row


def mean_and_spread(effects: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of the rows that have each location."""
    count = np.isfinite(effects).sum(axis=0)
    mean = np.nansum(effects, axis=0) / np.where(count > 0, count, np.nan)
    squares = np.nansum((effects - mean) ** 2, axis=0)
    return mean, np.sqrt(squares / np.where(count > 1, count - 1, np.nan))


def _unregistered(results: Results) -> Data:
    """Read the same people at the same locations, with the gaps of the registered maps."""
    analysis, data = results.analysis, results.data
    like, wanted = open_data(analysis.maps[0].effect.path), 1 + (data.variances is not None)
    rows = [read_row(x, like, wanted)[:, data.locations.indices] for x in analysis.unregistered]
    values = np.where(np.isnan(data.effects), np.nan, np.stack(rows, axis=1))
    return replace(data, effects=values[0], variances=values[1] if wanted == 2 else None)


def comparison_blocks(results: Results) -> list[Block]:
    analysis, after, first = results.analysis, results.data, results.tests[0]
    if not analysis.unregistered or analysis.repeats > 1:
        return []
    if after.variances is not None and not all(
        x.variance for y in analysis.unregistered for x in y.maps
    ):
        warn("The unregistered maps have no variances, so the report does not compare them.")
        return []
    try:
        before = _unregistered(results)
    except DataError as error:
        warn(f"The report does not compare the unregistered maps. {error}")
        return []
    moved = (np.abs(before.effects - after.effects) > 0).sum(axis=0) > 0
    if not moved.any():
        return [Paragraph("The registered maps are the same as the unregistered ones.")]
    earlier = fit_rows(replace(analysis, tests=analysis.tests[:1]), before).tests[0]
    means, spreads = zip(*map(mean_and_spread, (before.effects, after.effects)), strict=True)
    pairs = {
        f"{first.kind} of {first.test.name}": (earlier.statistic, first.found.statistic),
        "group mean": (means[0], means[1]),
        "group standard deviation": (spreads[0], spreads[1]),
    }
    region = Locations(after.locations.grid, after.locations.indices[moved])
    both = zip(("Unregistered", "Registered"), (earlier, first.found), spreads, strict=True)
    rows = [
        [
            name,
            *peak_of(region, x.statistic[moved], first.direction),
            int((x.p[moved] < 0.001).sum()),
            float(np.median(spread[moved & np.isfinite(spread)])),
        ]
        for name, x, spread in both
    ]
    header = ["Maps", f"Peak {first.kind}", "At", "Locations at p < 0.001", "Median SD"]
    blocks: list[Block] = [Heading("Before and after functional registration")]
    if any(each.circular for each in analysis.maps):
        blocks.append(Paragraph("The test is circular, so a gain here would appear in noise too."))
    blocks.append(Table(f"In the {len(region)} locations that registration changed.", header, rows))
    return (
        blocks
        if region.grid.layout
        else [*blocks, comparison_figure(after.locations, pairs, moved)]
    )
