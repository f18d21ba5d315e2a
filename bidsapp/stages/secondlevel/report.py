"""An analysis' section of the report, with the paragraph for a paper's methods."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.maps import is_negligible, shared_noise
from bidsapp.dataset.structures import SurfaceStructure, VolumeStructure
from bidsapp.dataset.templateflow import template_space
from bidsapp.errors import counted, listing
from bidsapp.methods.arrays import Floats
from bidsapp.report.blocks import Block, Heading, Paragraph, Section, Table, show
from bidsapp.report.canvas import short
from bidsapp.report.colours import Scale
from bidsapp.report.maps import Z_THRESHOLD, Brain, peak_of
from bidsapp.stages.common.wording import in_prose, section_title, surface_in_words
from bidsapp.stages.secondlevel.analysis import SecondLevelAnalysis
from bidsapp.stages.secondlevel.compute import ALPHA, CorrectedTest, SecondLevelResults, count_draws
from bidsapp.stages.secondlevel.figures import design_figure, misfit_figure
from bidsapp.stages.secondlevel.hemispheres import without_hemisphere
from bidsapp.stages.secondlevel.outputs import CORRECTION_NAMES
from bidsapp.stages.secondlevel.region_report import with_regions
from bidsapp.stages.secondlevel.regions import RegionResults
from bidsapp.stages.secondlevel.summary import corrected_p, findings, participants
from bidsapp.stages.secondlevel.values import selected_values

_MOST_ROWS = 12
_ONE_TAIL_THRESHOLD = 3.09  # the z of p < 0.001 in one tail
_COLUMNS = {
    **{name: name.capitalize() for name in ("cluster", "structure", "voxels", "mass", "label")},
    **{f"peak_{name}": f"Peak {name}" for name in "tFn"},
    **{f"p_fwe_{name}": f"FWE p, {words}" for name, words in CORRECTION_NAMES.items()},
    "vertex": "Vertex",
    "area_mm2": "Area (mm\N{SUPERSCRIPT TWO})",
    "q": "FDR q",
}
_ESTIMATORS = {
    "ols": "by ordinary least squares (Holmes and Friston 1998)",
    "mixed": "by mixed effects, with weights from the first-level variances and a REML estimate of "
    "the variance between participants (Chen et al. 2012), and adjusted standard errors (Knapp "
    "and Hartung 2003)",
    "fixed": "by fixed effects, with weights from the maps' variances and their degrees of freedom "
    "summed",
}


def _section(results: SecondLevelResults, family: Sequence[SecondLevelResults]) -> Section:
    """Show the tests, the effect of functional registration, the design and the participants."""
    brain = _brain(results)
    blocks: list[Block] = [_overview(results, brain)]
    for result in results.tests:
        alike = [x for each in family for x in each.tests if x.test.name == result.test.name]
        blocks += _test_blocks(result, results, brain, alike)
    blocks += _registration_blocks(results)
    blocks += _design_blocks(results.analysis)
    blocks += _sample_blocks(results, brain)
    methods = " ".join(
        [
            *_input_sentences(results),
            *_model_sentences(results),
            *_test_sentences(results),
            *_correction_sentences(results),
            *_caveats(results),
        ]
    )
    title = section_title("Second level", results.analysis.entities)
    return Section(title, blocks, methods, findings(results), participants(results))


def family_section(family: Sequence[SecondLevelResults], regions: RegionResults | None) -> Section:
    """Give the section of an analysis, or of both hemispheres', which ends with any regions."""
    of_maps = _maps_section(family)
    return with_regions(of_maps, regions, family[0]) if regions else of_maps


def _maps_section(family: Sequence[SecondLevelResults]) -> Section:
    sections = [_section(results, family) for results in family]
    if len(sections) == 1:
        return sections[0]
    blocks: list[Block] = []
    for results, own in zip(family, sections, strict=True):
        blocks += [Heading(f"Hemisphere {results.analysis.entities['hemi']}"), *own.blocks]
    title = section_title("Second level", without_hemisphere(family[0].analysis.entities))
    methods = f"{sections[0].methods} Every correction covered both hemispheres together."
    found = [finding for own in sections for finding in own.findings]
    everyone = [participant for own in sections for participant in own.participants]
    return Section(title, blocks, methods, found, everyone)


def _mean_and_sd(effects: Floats) -> tuple[Floats, Floats]:
    """Give the mean and standard deviation of the rows that have each location."""
    count, total, squares = np.zeros((3, effects.shape[1]))
    for row in effects:  # one at a time, so that no copy of all the maps is made
        count += np.isfinite(row)
        total += np.where(np.isnan(row), 0, row)
    mean = total / np.where(count > 0, count, np.nan)
    for row in effects:
        squares += np.fmax((row - mean) ** 2, 0)  # a NaN gives 0
    return mean, np.sqrt(squares / np.where(count > 1, count - 1, np.nan))


def _brain(results: SecondLevelResults) -> Brain:
    """Choose what the maps are drawn on. Without a template, their spread hints at the anatomy."""
    analysis, data = results.analysis, results.data
    spread = None
    if not analysis.within_participant:
        _, sd = _mean_and_sd(data.effects)
        spread = np.sqrt(np.nan_to_num(sd)), "the standard deviation between participants"
    return Brain(data.locations, template_space(analysis.entities), analysis.meshes, spread)


def _overview(results: SecondLevelResults, brain: Brain) -> Table:
    locations = results.data.locations
    rows, places = [], []
    for result in results.tests:
        kind = f"t, one-sided ({result.fitted.alternative})" if result.direction else result.kind
        dof = ("up to " if result.dof_varies else "") + ", ".join(map(show, result.dof))
        peak = peak_of(locations, result.fitted.statistic, result.direction)
        passing = [int((p <= ALPHA).sum()) for p in corrected_p(result).values()]
        rows.append([result.test.name, kind, dof, *peak, *passing])
        places.append(brain.peak_place(result.test.name, result.fitted.statistic, result.direction))
    corrections = list(corrected_p(results.tests[0]))
    caption = f"Tests in {counted(len(locations), 'location')}."
    if corrections:
        caption += f" The last columns count those that pass each correction at {ALPHA}."
    header = ["Test", "Statistic", "Degrees of freedom", "Peak", "At", *corrections]
    return Table(caption, header, rows, places)


def _peaks(result: CorrectedTest, results: SecondLevelResults, brain: Brain) -> Block:
    """List the largest clusters or, where there can be none, the most significant locations."""
    inference, table = results.analysis.inference, result.clusters
    if table is None:
        fitted, describe = result.fitted, results.data.locations.describe
        columns = {result.kind: fitted.statistic, "p": fitted.p, **corrected_p(result)}
        best = np.argsort(fitted.p, kind="stable")[:_MOST_ROWS]
        rows = [[describe(i), *(column[i] for column in columns.values())] for i in best]
        places = [brain.place(result.test.name, i) for i in best]
        return Table("The locations with the smallest p.", ["Location", *columns], rows, places)
    if not table.rows:
        return Paragraph("Nothing passes the cluster-forming threshold.")
    which = counted(len(table.rows), "cluster")
    if len(table.rows) > _MOST_ROWS:
        which = f"The {_MOST_ROWS} largest of {which}"
    caption = f"{which} at uncorrected p < {inference.cluster_p:g}. Peaks are in mm."
    hidden = ["volume_mm3", "locations", "p"]
    if inference.atlas:
        caption += f" Labels are from the atlas {inference.atlas.name}."
    else:
        hidden.append("label")
    if (results.data.count == results.analysis.size).all():
        hidden.append("peak_n")
    shown = [i for i, name in enumerate(table.header) if name not in hidden]
    header = [_COLUMNS.get(table.header[i], table.header[i]) for i in shown]
    rows = [[row[i] for i in shown] for row in table.rows[:_MOST_ROWS]]
    places = [brain.place(result.test.name, peak) for peak in table.peaks[:_MOST_ROWS]]
    return Table(caption, header, rows, places)


def _shown_z(result: CorrectedTest) -> Floats:
    z = result.fitted.z
    return result.in_tested_direction(z) if result.kind == "t" else np.maximum(z, 0)


def _test_blocks(
    result: CorrectedTest, results: SecondLevelResults, brain: Brain, alike: Sequence[CorrectedTest]
) -> Iterator[Block]:
    """Draw and list a test. `alike` is that test in each hemisphere, and sets the colour scales."""
    fitted, z = result.fitted, _shown_z(result)
    everywhere = np.concatenate([_shown_z(each) for each in alike])
    yield Heading(f"Test of {result.test.name}")
    if result.null:
        yield Paragraph(result.null.text)
    side = f", one-sided for effects {fitted.alternative} than 0" if result.direction else ""
    threshold = Z_THRESHOLD if result.tail == "two-sided" else _ONE_TAIL_THRESHOLD
    limit = Scale.of(everywhere, "z", threshold, None).limit
    caption = f"Uncorrected{side}."
    yield brain.figure(z, caption, threshold=threshold, limit=limit, name=result.test.name)
    corrected = corrected_p(result)
    if not corrected:
        return
    # The last correction that was asked for is drawn, whatever the others show.
    name, p = corrected.popitem()
    passing = p <= ALPHA
    if passing.any():
        all_passing = everywhere[np.concatenate([corrected_p(x)[name] for x in alike]) <= ALPHA]
        threshold = max(float(np.abs(all_passing).min()) * (1 - 1e-6), 1e-6)  # just below them
        limit = Scale.of(all_passing, "z", threshold, None).limit
        caption = f"Only what passes {ALPHA} after correction ({name})."
        title = f"{result.test.name}, corrected ({name})"
        shown = np.where(passing, z, 0)
        yield brain.figure(shown, caption, threshold=threshold, limit=limit, name=title)
    else:
        yield Paragraph(f"Nothing passes {ALPHA} after correction ({name}).")
    yield _peaks(result, results, brain)
    yield from selected_values(result, results)


def _registration_blocks(results: SecondLevelResults) -> Iterator[Block]:
    """Set the first test beside the same test of the maps before functional registration."""
    analysis, before, after = results.analysis, results.unregistered, results.data
    if before is None:
        return
    first, test_before, moved = results.tests[0], before.fitted, before.moved
    if not moved.any():
        yield Paragraph("The registered maps are the same as the unregistered ones.")
        return
    mean_before, sd_before = _mean_and_sd(before.effects)
    mean_after, sd_after = _mean_and_sd(after.effects)
    region = Locations(after.locations.grid, after.locations.indices[moved])
    rows = []
    for name, test, sd in (
        ("Unregistered", test_before, sd_before),
        ("Registered", first.fitted, sd_after),
    ):
        peak = peak_of(region, test.statistic[moved], first.direction)
        passing = int((test.p[moved] < 0.001).sum())
        rows.append([name, *peak, passing, float(np.median(sd[moved & np.isfinite(sd)]))])
    yield Heading("Before and after functional registration")
    if analysis.circular:
        yield Paragraph("The test is circular, so a gain here would appear in noise too.")
    header = ["Maps", f"Peak {first.kind}", "At", "Locations at p < 0.001", "Median SD"]
    yield Table(f"In {counted(len(region), 'location')} that registration changed.", header, rows)
    if not region.grid.layout:
        pairs = {
            f"{first.kind} of {first.test.name}": (test_before.statistic, first.fitted.statistic),
            "group mean": (mean_before, mean_after),
            "group SD": (sd_before, sd_after),
        }
        groups = {
            short(label): {"Registered": registered[moved], "Unregistered": unregistered[moved]}
            for label, (unregistered, registered) in pairs.items()
        }
        caption = (
            "The same participants with and without functional registration, where it changed "
            "their maps. One slice goes through the registered peak."
        )
        yield Brain(region, template_space(analysis.entities)).comparison(groups, caption)


def _design_blocks(analysis: SecondLevelAnalysis) -> Iterator[Block]:
    yield Heading("Design" if analysis.within_participant else "Design and participants")
    labels, columns = [row.label for row in analysis.rows], analysis.columns
    if len(columns) > 1:
        yield design_figure(analysis.design, columns, labels)
    else:
        yield Paragraph(f"The design is one column, {columns[0]}, for {listing(labels)}.")
    weights, groups = [], []
    for test in analysis.tests:
        weights += [[test.name, *row] for row in np.atleast_2d(test.shown_weights)]
        for group, size in sorted(Counter(test.groups.labels).items()):
            groups.append([test.name, group, size // analysis.repeats])
    yield Table("Each test's weights.", ["Test", *columns], weights)
    if groups:
        yield Table("The groups with a variance of their own.", ["Test", "Group", "Rows"], groups)


def _sample_blocks(results: SecondLevelResults, brain: Brain) -> Iterator[Block]:
    analysis = results.analysis
    if analysis.sample.left_out:
        yield analysis.sample.table()
    doubtful = [(name, "The identity: not moved") for name in analysis.at_identity]
    doubtful += [(name, "Doubtful: run register again") for name in analysis.doubtfully_moved]
    if doubtful:
        header = ["Participant", "Transform"]
        yield Table("Kept, although their registration failed.", header, doubtful)
    missing = analysis.size - results.data.count
    if missing.any():
        caption = f"How many {analysis.unit_name} lack each location."
        yield brain.figure(
            np.where(missing, missing, np.nan), caption, label="missing", threshold=0
        )
    if results.fit.i2 is not None:
        caption = "Heterogeneity: the share of the variance that lies between participants."
        yield brain.figure(results.fit.i2, caption, label="I\N{SUPERSCRIPT TWO}", threshold=0.0)
    if results.quality:
        yield misfit_figure(results.quality)
    if outlying := [row[:-1] for row in results.quality if row.outlier]:
        header = ["Participant", "Coverage", "Mean effect", "Misfit"]
        yield Table("Outlying participants.", header, outlying)


def _input_sentences(results: SecondLevelResults) -> Iterator[str]:
    analysis, maps = results.analysis, results.analysis.maps
    contrasts = dict.fromkeys(each.contrast for each in maps)
    noun = "contrast" if len(contrasts) == 1 else "contrasts"
    yield f"The first-level maps of the {noun} {in_prose(contrasts)} entered the analysis."
    if surface := surface_in_words(results.data.locations.grid, analysis.entities.get("space")):
        yield f"They lay on {surface}."
    if any(each.moved for each in maps):
        source = "other data"
        if analysis.circular:
            source = "the tested maps themselves, which is circular"
        elif not is_negligible(shared_noise(maps)):
            source = "data that may share noise with the tested maps"
        yield f"They were functionally registered, with transforms estimated from {source}."
    if unmoved := analysis.at_identity:
        yield (
            f"For {len(unmoved)} of the participants the fit was doubtful, and the identity "
            "transform was used instead."
        )
    if moved := analysis.doubtfully_moved:
        yield f"For {len(moved)} of the participants a transform of doubtful convergence was used."
    if combined := analysis.combined_maps:
        how = "combined by fixed effects" if all(each.variance for each in combined) else "averaged"
        yield f"A participant's repeated maps were first {how}."
    weights = analysis.rows[0].weights
    if len(weights) > 1:
        what = "mean of" if min(weights) > 0 else "differences between"
        yield f"The {what} {len(weights)} conditions within each participant entered the model."


def _model_sentences(results: SecondLevelResults) -> Iterator[str]:
    analysis, units = results.analysis, results.analysis.unit_name
    terms = ["an intercept" if name == "Intercept" else name for name in analysis.columns]
    yield (
        f"A linear model with {in_prose(terms)} was fitted to the effects of {analysis.size} "
        f"{units} {_ESTIMATORS[analysis.estimator]}, in boldalign {__version__}."
    )
    if analysis.effective_dof:
        yield "The standard errors allowed for the weights being estimated (Meier 1953)."
    if (results.data.count < analysis.size).any():
        least = results.data.minimum
        yield f"Each location was analysed with the {units} that had it, if at least {least} did."
    if analysis.repeats > 1:
        yield "Degrees of freedom were corrected for sphericity (Greenhouse and Geisser 1959)."


def _test_sentences(results: SecondLevelResults) -> Iterator[str]:
    """Say which tests had which variance groups, and which tails."""
    analysis = results.analysis
    by_groups: dict[tuple[tuple[str, ...], int], list[str]] = {}
    for test in analysis.tests:
        count = len(set(test.groups.labels))
        by_groups.setdefault((test.groups.factors, count), []).append(test.name)
    for (factors, count), names in by_groups.items():
        if factors:
            yield (
                f"Tests of {in_prose(names)} allowed unequal variances in {count} groups formed by "
                f"{' and '.join(factors)}, with Welch's degrees of freedom (Johansen 1980)."
            )
        elif len(analysis.columns) > 1 and analysis.estimator != "fixed":
            yield f"Tests of {in_prose(names)} assumed equal variances."
    alternative = analysis.inference.alternative
    kinds = {result.kind for result in results.tests}
    if "t" in kinds and alternative == "two-sided":
        yield "The t tests were two-sided."
    elif "t" in kinds:
        yield f"The t tests and their corrections were one-sided, for effects {alternative} than 0."
    if "F" in kinds and alternative != "two-sided":
        yield "The F tests had no direction."


def _rearrangements(result: CorrectedTest, analysis: SecondLevelAnalysis) -> str:
    """Say how a test was permuted, as in "1000 random shuffles within blocks"."""
    assert result.permuted
    draws, shuffled = count_draws(result.permuted), not result.permuted.flips
    text = f"all {draws}" if result.permuted.exact else f"{draws} random"
    text += " shuffles" if shuffled else " sign flips"
    if analysis.inference.whole_blocks:
        text += " of whole blocks"
    elif shuffled and analysis.inference.blocks:
        text += " within blocks"
    if shuffled and analysis.estimator == "mixed":
        text += ", rescaled to each participant's variance,"
    elif shuffled and result.test.groups.labels:
        text += ", rescaled to each group's variance,"
    return text


def _neighbour_sentences(results: SecondLevelResults) -> Iterator[str]:
    """Say what joins locations into clusters, and what their extent is."""
    structures = results.space.structures if results.space else ()
    touching = f"{results.analysis.inference.connectivity} neighbours"
    if not structures:
        yield f"Each voxel had {touching}."
    if any(isinstance(each, SurfaceStructure) for each in structures):
        yield "Cortical clusters followed the mesh's edges, and their extent was their area."
    if any(isinstance(each, VolumeStructure) for each in structures):
        yield (
            f"Subcortical clusters stayed within a structure, where each voxel had {touching} and "
            "counted as the area of one face."
        )


def _correction_sentences(results: SecondLevelResults) -> Iterator[str]:
    # All of an analysis' tests have the same corrections.
    inference, permuted = results.analysis.inference, results.tests[0].permuted
    if results.tests[0].q is not None:
        yield "The false discovery rate was controlled in each map (Benjamini and Hochberg 1995)."
    if not permuted:
        return
    if permuted.pooled is not None and not permuted.mirrored:
        yield "It rested on permutation p values, pooled over locations."
    by_scheme: dict[str, list[str]] = {}
    for result in results.tests:
        by_scheme.setdefault(_rearrangements(result, results.analysis), []).append(result.test.name)
    schemes = " and ".join(f"{how} for {in_prose(names)}" for how, names in by_scheme.items())
    one_sided = any(result.direction for result in results.tests)
    signs = "" if one_sided else ", over both signs,"
    yield (
        f"Family-wise error was controlled in each map{signs} for "
        f"{in_prose(CORRECTION_NAMES[name] for name in permuted.p)} by the Freedman-Lane "
        f"permutation method (Winkler et al. 2014), with {schemes}."
    )
    if names := [x.test.name for x in results.tests if x.permuted and x.permuted.mirrored]:
        yield (
            f"For {in_prose(names)}, a participant whose sign was flipped entered through a second "
            "transform, fitted to their maps reflected about the reference, so that the null "
            "distribution included the registration. The false discovery rate rested on its p "
            "values, pooled over locations."
        )
    if set(permuted.p) != {"voxel"}:
        yield from _neighbour_sentences(results)
    if {"size", "mass"} & set(permuted.p):
        sides = "one-sided for t" if one_sided else "two-sided for t and each sign apart"
        yield f"Clusters formed at an uncorrected p of {inference.cluster_p:g}, {sides}."
    if "tfce" in permuted.p:
        yield "TFCE (Smith and Nichols 2009) was integrated exactly, with E = 0.5 and H = 2."


def _caveats(results: SecondLevelResults) -> list[str]:
    """Say what the p values test, where registration keeps them from testing the population."""
    nulls = [result.null for result in results.tests if result.null]
    return list(dict.fromkeys(null.hypothesis for null in nulls if null.valid_design))
