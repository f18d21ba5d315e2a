"""An analysis' section of the report."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidsapp.dataset.geometry import Locations
from bidsapp.derivatives.names import stem
from bidsapp.methods.arrays import Floats
from bidsapp.report.blocks import Block, Figure, Heading, Paragraph, Section, Table, show
from bidsapp.report.slices import Z_THRESHOLD, map_figure, peak_of
from bidsapp.stages.secondlevel.atlases import template_on
from bidsapp.stages.secondlevel.comparison import comparison_blocks, mean_and_spread
from bidsapp.stages.secondlevel.compute import Corrected, Results
from bidsapp.stages.secondlevel.corrections import ALPHA, in_tested_direction
from bidsapp.stages.secondlevel.figures import design_figure, people_figure
from bidsapp.stages.secondlevel.outputs import FAMILY_WISE
from bidsapp.stages.secondlevel.wording import methods

_MOST_ROWS = 12
_ONE_TAIL_THRESHOLD = 3.09  # the z of p < 0.001 in one tail


@dataclass(frozen=True, eq=False)
class _Painter:
    locations: Locations
    background: Floats | None

    def draw(self, values: Floats, caption: str, label: str, threshold: float = 0.0) -> Figure:
        return map_figure(
            self.locations,
            values,
            caption,
            label=label,
            threshold=threshold,
            background=self.background,
        )


def _painter(results: Results) -> tuple[_Painter, str]:
    locations, space = results.data.locations, results.analysis.entities.get("space")
    if (template := template_on(locations.grid, results.analysis.inference.template)) is not None:
        return _Painter(locations, template), f"Maps are shown on the template {space}."
    if locations.grid.layout or results.analysis.within_participant:
        return _Painter(locations, None), ""
    spread = np.nan_to_num(mean_and_spread(results.data.effects)[1])
    return _Painter(locations, np.sqrt(spread)), (
        "TemplateFlow's cache has no T1w image for these maps' space, so they are shown on the "
        "standard deviation between people."
    )


def _corrected(one: Corrected) -> dict[str, Floats]:
    found = {} if one.q is None else {"FDR": one.q}
    for name, p in (one.permuted.p if one.permuted else {}).items():
        found[f"FWE, {FAMILY_WISE[name][1]}"] = p
    return found


def _overview(results: Results) -> Table:
    rows = []
    for one in results.tests:
        dof = ("up to " if one.dof_varies else "") + ", ".join(map(show, one.dof))
        passing = [int((p <= ALPHA).sum()) for p in _corrected(one).values()]
        peak = peak_of(results.data.locations, one.found.statistic, one.direction)
        kind = f"t, one-sided ({one.found.alternative})" if one.direction else one.kind
        rows.append([one.test.name, kind, dof, *peak, *passing])
    names, total = list(_corrected(results.tests[0])), len(results.data.locations)
    counts = f" The last columns count those that pass each correction at {ALPHA}." if names else ""
    header = ["Test", "Statistic", "Degrees of freedom", "Peak", "At", *names]
    return Table(f"Tests in {total} locations.{counts}", header, rows)


def _peaks(one: Corrected, results: Results) -> Block:
    locations, atlas = results.data.locations, results.analysis.inference.atlas
    if (table := one.clusters) is None:
        best = np.argsort(one.found.p, kind="stable")[:_MOST_ROWS]
        columns = {one.kind: one.found.statistic, "p": one.found.p, **_corrected(one)}
        rows = [[locations.describe(i), *(x[i] for x in columns.values())] for i in best]
        return Table("The locations with the least p.", ["Location", *columns], rows)
    if not table.rows:
        return Paragraph("No voxel passes the cluster-forming threshold.")
    hidden = {"volume_mm3", "p", *([] if atlas else ["label"])}
    kept = [i for i, name in enumerate(table.header) if name not in hidden]
    labels = f" Labels are from the atlas {atlas.name}." if atlas else ""
    return Table(
        f"The {min(len(table.rows), _MOST_ROWS)} largest of {len(table.rows)} clusters at "
        f"uncorrected p < {results.analysis.inference.cluster_p:g}, with their peaks (mm).{labels}",
        [table.header[i].replace("p_fwe", "FWE p,").replace("_", " ") for i in kept],
        [[row[i] for i in kept] for row in table.rows[:_MOST_ROWS]],
    )


def _test_blocks(one: Corrected, results: Results, painter: _Painter) -> Iterator[Block]:
    is_t, corrected = one.kind == "t", _corrected(one)
    z = in_tested_direction(one.found.z, one.found) if is_t else np.maximum(one.found.z, 0)
    yield Heading(one.test.name)
    side = f", one-sided for effects {one.found.alternative} than 0" if one.direction else ""
    threshold = Z_THRESHOLD if one.tail == "two-sided" else _ONE_TAIL_THRESHOLD
    yield painter.draw(z, f"Uncorrected{side}.", "z", threshold)
    if not corrected:
        return
    # The last correction that was asked for is drawn, whatever the others show.
    name, p = list(corrected.items())[-1]
    if (passing := p <= ALPHA).any():
        least = max(float(np.abs(z[passing]).min()) * (1 - 1e-6), 1e-6)
        caption = f"Only what passes {ALPHA} after correction ({name})."
        yield painter.draw(np.where(passing, z, 0), caption, "z", least)
    else:
        yield Paragraph(f"Nothing passes {ALPHA} after correction ({name}).")
    yield _peaks(one, results)


def _sample_blocks(results: Results, painter: _Painter) -> Iterator[Block]:
    analysis, count = results.analysis, results.data.count
    yield Heading("Design" if analysis.within_participant else "Design and people")
    if len(analysis.columns) > 1:
        yield design_figure(analysis.design, analysis.columns, [x.label for x in analysis.rows])
    else:
        labels = ", ".join(row.label for row in analysis.rows)
        yield Paragraph(f"The design is one column, {analysis.columns[0]}, for {labels}.")
    weights = [
        [test.name, *(row.round(12) + 0.0)]
        for test in analysis.tests
        for row in np.atleast_2d(test.weights)
    ]
    yield Table("Each test's weights.", ["Test", *analysis.columns], weights)
    groups = [
        [test.name, group, size // analysis.repeats]
        for test in analysis.tests
        for group, size in sorted(Counter(test.groups.labels).items())
    ]
    if groups:
        yield Table("The groups with a variance of their own.", ["Test", "Group", "Rows"], groups)
    if analysis.sample.left_out:
        yield analysis.sample.table()
    doubtful = [(x, "The identity: not moved") for x in analysis.at_identity]
    doubtful += [(x, "Doubtful: run register again") for x in analysis.doubtfully_moved]
    if doubtful:
        yield Table("Kept, although their registration failed.", ["Who", "Transform"], doubtful)
    if (missing := len(set(analysis.units)) - count).any():
        yield painter.draw(missing.astype(float), "How many lack each location.", "missing", 1)
    if results.fit.i2 is not None:
        caption = "Heterogeneity: the share of the variance that lies between people."
        yield painter.draw(results.fit.i2, caption, "I\N{SUPERSCRIPT TWO}")
    if people := results.people:
        yield people_figure([x[0] for x in people], [x[3] for x in people], [x[4] for x in people])
        if outlying := [row[:-1] for row in people if row[-1]]:
            yield Table("Outlying people.", ["Who", "Coverage", "Mean effect", "Misfit"], outlying)


def section(results: Results) -> Section:
    painter, about = _painter(results)
    blocks: list[Block] = [_overview(results), *([Paragraph(about)] if about else [])]
    for one in results.tests:
        blocks += _test_blocks(one, results, painter)
    blocks += [*comparison_blocks(results), *_sample_blocks(results, painter)]
    title = f"Second level: {stem(results.analysis.entities).replace('_', ' ')}"
    return Section(title, blocks, *methods(results))
