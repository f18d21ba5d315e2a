"""What the stage gives to the opening of the group's report: its findings and participants."""

import numpy as np

from bidsapp.report.blocks import Finding, ParticipantQuality
from bidsapp.stages.common.quality import (
    QUALITY,
    alignment_of,
    measure_runs,
    summarise_runs,
    with_exclusions,
)
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.common.wording import how_many_pass, location_word
from bidsapp.stages.sync.compute import SyncResults, TermResult


def _result(term: TermResult, word: str) -> str:
    p = term.maps.p_fwe
    if not np.isfinite(p).any():
        return "There is no corrected p."
    passing = int((p <= 0.05).sum())
    text = f"{how_many_pass(passing, len(p), word)} 0.05 (FWE)."
    if any(check.outcome == "goes with the term" for check in term.checks.values()):
        text += " The term goes with the quality of the data."
    return text


def findings(results: SyncResults) -> list[Finding]:
    """Say how well the participants synchronise, and what each test found."""
    cleaned = results.cleaned
    before, _, held_out = results.means.maps[:, cleaned.fitted[cleaned.usable]].mean(axis=1)
    text = (
        f"Mean r with the reference: {before:z.3f} before, and {held_out:z.3f} after on held-out "
        "locations, which is optimistic in a small or smooth region."
    )
    found = [Finding("synchronising", len(cleaned.participants), text)]
    for term in results.terms:
        text = _result(term, location_word(cleaned.locations))
        found.append(Finding(f"{term.term}, {term.test.kind} test", len(term.test.members), text))
    return found


def everyone(results: SyncResults, sample: GroupSample) -> list[ParticipantQuality]:
    """Measure each participant's runs, and say how well they synchronise."""
    found = []
    for i, participant in enumerate(results.cleaned.participants):
        scans = participant.uncut
        measures = summarise_runs(measure_runs(scans, results.cleaned.tsnr[i])[QUALITY])
        registered = [x.timing.metadata for x in scans if "TransformID" in x.timing.metadata]
        quality = ParticipantQuality(
            participant.name,
            {**measures, "sync": float(results.means.participants[i, 2])},
            outlying=["sync"] if results.means.poor[i] else [],
            alignment=alignment_of(registered),
            folders=[scans[0].run.bold.dataset.root],
        )
        found.append(quality)
    return with_exclusions(found, sample)
