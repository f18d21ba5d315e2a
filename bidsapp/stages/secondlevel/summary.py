"""What an analysis gives to the opening of the group's report: its findings and participants."""

from dataclasses import replace

import numpy as np

from bidsapp.dataset.geometry import in_whole_mm
from bidsapp.dataset.maps import EffectMap
from bidsapp.dataset.structures import SurfaceStructure
from bidsapp.methods.arrays import Floats
from bidsapp.report.blocks import Finding, ParticipantQuality, show
from bidsapp.report.maps import peak_of
from bidsapp.stages.common.quality import read_quality, with_exclusions
from bidsapp.stages.common.wording import how_many_pass, location_word
from bidsapp.stages.secondlevel.compute import ALPHA, CorrectedTest, SecondLevelResults
from bidsapp.stages.secondlevel.outputs import CORRECTION_NAMES


def corrected_p(result: CorrectedTest) -> dict[str, Floats]:
    """Give each corrected map of p, by its correction's name. The report leads with the last."""
    maps = {} if result.q is None else {"FDR": result.q}
    if result.permuted:
        maps |= {f"FWE, {CORRECTION_NAMES[name]}": p for name, p in result.permuted.p.items()}
    return maps


def caveat(result: CorrectedTest) -> str:
    """Give the sentence that must go with a finding, if registration keeps it from being valid."""
    if result.null and result.null.valid_design:
        return " After this registration, that is no valid test of the population's effect."
    return ""


def _peak(results: SecondLevelResults, result: CorrectedTest) -> str:
    """Give a test's peak and its place. A vertex has coordinates if its mesh was found."""
    locations, statistic = results.data.locations, result.fitted.statistic
    peak, place = peak_of(locations, statistic, result.direction)
    if not locations.grid.layout:
        place += " mm"
    column = np.argmax(statistic == peak)
    for structure in results.space.structures if results.space else ():
        if isinstance(structure, SurfaceStructure) and column in structure.columns:
            (position,) = structure.positions[structure.columns == column]
            place += f" ({in_whole_mm(position)} mm)"
    return f"Peak {result.kind} = {show(peak)} at {place}."


def findings(results: SecondLevelResults) -> list[Finding]:
    """Say, for each test, how much passes the leading correction and where its peak is."""
    analysis, locations, found = results.analysis, results.data.locations, []
    if analysis.within_participant:
        return []
    side = f", hemisphere {analysis.entities['hemi']}" if "hemi" in analysis.entities else ""
    for result in results.tests:
        correction, p = corrected_p(result).popitem()
        passing = int((p <= ALPHA).sum())
        counts = how_many_pass(passing, len(locations), location_word(locations))
        text = f"{counts} {ALPHA} ({correction}). {_peak(results, result)}{caveat(result)}"
        found.append(Finding(result.test.name + side, analysis.size, text))
    return found


def participants(results: SecondLevelResults) -> list[ParticipantQuality]:
    """Give what each participant's sidecars record, and how their maps compare with others'."""
    analysis = results.analysis
    if analysis.within_participant:
        return []
    rows: dict[str, list[int]] = {}
    for i, row in enumerate(analysis.rows):
        rows.setdefault(row.participant, []).append(i)
    found = []
    for own in rows.values():
        maps: list[EffectMap] = [each for i in own for each in analysis.rows[i].maps]
        recorded = read_quality([(each.effect, each.metadata) for each in maps])
        coverage = float(np.isfinite(results.data.effects[own]).mean(axis=1).min())
        measures, outlying = {**recorded.measures, "coverage": coverage}, []
        if results.quality:
            measures["misfit"] = float(np.fmax.reduce([results.quality[i].misfit for i in own]))
            outlying = ["misfit"] if any(results.quality[i].outlier for i in own) else []
        found.append(replace(recorded, measures=measures, outlying=outlying))
    return with_exclusions(found, analysis.sample)
