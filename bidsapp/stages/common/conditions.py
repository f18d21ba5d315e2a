"""From events files to a design, for the stages that fit a model of the task."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.dataset.events import EventTable, read_events
from bidsapp.errors import DataError, MissingInputError, UsageError, counted, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.design import MAX_REGRESSORS, Design, Term, build_design
from bidsapp.methods.diagnostics import diagnose
from bidsapp.methods.events import Events, event_term, make_events
from bidsapp.methods.responses import Response, parse_response
from bidsapp.options.regression import RegressionOptions
from bidsapp.stages.common.faults import explained
from bidsapp.stages.common.scans import Scan, TooFewVolumesError

_LONGEST_BRIEF = 4.0  # seconds; longer events are blocks, which need an HRF that uses durations
# AFNI's HRFs as they are written with no duration among their numbers.
_IMPULSE_MODELS = re.compile(
    r"GAM|GAM(pw)?\([^,]*,[^,]*\)|TWOGAM(pw)?\(([^,]*,){4}[^,]*\)|SPMG\d?|MIONN?|WAV"
)


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition's events in all of a participant's runs, and their HRF.

    Attributes
    ----------
    name : str
        The name of its term in the design.
    events : Events
        The events that are modelled.
    response : Response
        The hemodynamic response function (HRF), or the basis set.
    modulator : bool
        Whether it is a parametric modulator, which repeats another condition's events.
    incomplete : bool
        Whether some events were left out, since they last 0 s or reach no volume.
    with_missed : Events or None
        The events with those that last 0 s back in their places, at a height of 0.
    filled : bool
        Whether some events' heights were missing, and are the others' mean.
    """

    name: str
    events: Events
    response: Response
    modulator: bool = False
    incomplete: bool = False
    with_missed: Events | None = None
    filled: bool = False

    @property
    def trials(self) -> Events:
        """The events that get a place among single trials, whether or not they are modelled."""
        return self.events if self.with_missed is None else self.with_missed


def assignments(items: Sequence[str]) -> list[tuple[str | None, str]]:
    """Split `[CONDITION=]VALUE` items."""
    pairs = []
    for item in items:
        name, equals, value = item.rpartition("=")
        pairs.append((name.strip() if equals else None, value.strip()))
    return pairs


def response_of(condition: str | None, regression: RegressionOptions) -> Response:
    """Give a condition's HRF, or with None that of all conditions that `--hrf` does not name."""
    hrfs = dict(assignments(regression.hrf))
    with explained("--hrf:", UsageError):
        response = parse_response(hrfs.get(condition, hrfs.get(None, "spm")))
    return response.normalized(regression.basis_normall) if regression.basis_normall else response


def modulators_of(condition: str, regression: RegressionOptions) -> list[str]:
    """List the columns of the events files that `--modulate` gives a condition."""
    columns: list[str] = []
    for name, value in assignments(regression.modulate):
        if name in (None, condition):
            columns += map(str.strip, value.split(","))
    return list(dict.fromkeys(columns))


def term_names(conditions: Collection[str], regression: RegressionOptions) -> set[str]:
    """Give the names that contrasts may use: these conditions, and their parametric modulators."""
    used = set(conditions) - set(regression.ignore_condition)
    if regression.modulation == "AM1":
        return used
    return used | {
        f"{name}:{column}" for name in used for column in modulators_of(name, regression)
    }


def _events(
    name: str, tables: Sequence[EventTable], response: Response, regression: RegressionOptions
) -> Events:
    onsets = [table.numbers(name, "onset") + regression.onset_shift for table in tables]
    durations = [table.durations(name, required=response.uses_duration) for table in tables]
    runs = np.repeat(np.arange(len(tables)), list(map(len, onsets)))
    events = make_events(np.hstack(onsets), np.nan_to_num(np.hstack(durations)), 1.0, runs)
    ignores_durations = _IMPULSE_MODELS.fullmatch(response.name)
    typical = np.median(events.durations) if len(events) else 0
    if ignores_durations and typical > _LONGEST_BRIEF:
        warn(
            f"{response.name} ignores durations, and events of {name!r} last {typical:g} s. "
            "Use spm, dmBLOCK or BLOCK for blocks."
        )
    if repeats := len(events) - len(set(zip(events.runs, events.onsets, strict=True))):
        warn(f"{name!r} has {counted(repeats, 'event')} at another's onset. Their responses add.")
    return events


def mute_missed(name: str, events: Events, scans: Sequence[Scan], timed_elsewhere: bool) -> Events:
    """Give a height of 0 to events that last 0 s among real durations, with a warning.

    An impulse has the area of a 1 s event, so a missed response would outweigh a quick one.
    `timed_elsewhere` says that the condition has real durations in runs that are not among `scans`.
    """
    empty = events.durations == 0 if timed_elsewhere else events.empty
    if empty.any():
        example = np.flatnonzero(empty)[0]
        others = "those of other runs" if empty.all() else "the others"
        warn(
            f"{empty.sum()} of {len(events)} events of {name!r} have a duration of 0, as at "
            f"{events.onsets[example]:g} s in {scans[events.runs[example]].name}, while {others} "
            "last longer. They are left out of the model, as missed responses. If they evoked "
            "something, give them a duration, or a condition of their own."
        )
        for run in np.setdiff1d(events.runs[empty], events.runs[~empty]):
            warn(f"{scans[run].name} adds nothing to {name!r}: all its durations there are 0.")
    return replace(events, amplitudes=np.where(empty, 0.0, events.amplitudes))


def _check_clocks(scans: Sequence[Scan]) -> None:
    """Object to fitting events to runs that another tool has denoised, or shortened unrecorded."""
    for scan in scans:
        if scan.gaps.unplaced:
            raise DataError(
                f"{scan.image.path} had {counted(scan.gaps.unplaced, 'volume')} cut out, so its "
                "events cannot be placed. Put its *_outliers.tsv beside it, or use the "
                "preprocessed BOLD."
            )
        if scan.gaps.starts_late:
            warn(
                f"XCP-D dropped dummy scans from {scan.name} and did not record how many, so its "
                "events are modelled too late. Add fMRIPrep's dataset to --derivatives, or give "
                "--onset-shift minus their duration."
            )
        if scan.gaps.denoised:
            warn(
                "These runs are denoised already. The model does not know of that filter and "
                "those confounds, so effects may be too small and a run's p values too low."
            )


def _reaching(name: str, events: Events, response: Response, scans: Sequence[Scan]) -> Bools:
    """Mark the events whose response can reach a volume, and warn of those outside their run."""
    first, last = np.array([scan.times[[0, -1]] for scan in scans])[events.runs].T
    ends = events.onsets + response.stop + events.durations * response.uses_duration
    reaches = (events.onsets + response.start <= last) & (ends >= first)
    # With slice timing, a volume's time is later than the start of its acquisition.
    begins = np.array([scan.window.start * scan.timing.tr for scan in scans])[events.runs]
    outside = ~reaches | (events.onsets < np.minimum(begins, first)) | (events.onsets > last)
    if outside.any():
        example = np.flatnonzero(outside)[0]
        warn(
            f"{outside.sum()} of {len(events)} events of {name!r} start outside the volumes used, "
            f"as at {events.onsets[example]:g} s in {scans[events.runs[example]].name}. "
            "Only what reaches those volumes is modelled."
        )
    return reaches


def _subset(events: Events, at: Bools) -> Events:
    return make_events(
        events.onsets[at], events.durations[at], events.amplitudes[at], events.runs[at]
    )


def make_condition(
    name: str, events: Events, response: Response, scans: Sequence[Scan]
) -> tuple[Condition, Bools]:
    """Keep the events that reach a volume and were not muted as missed, and mark which they are."""
    _check_clocks(scans)
    reaches = _reaching(name, events, response, scans)
    missed = (events.durations == 0) & (events.amplitudes == 0)
    used = reaches & ~missed
    if response.name.startswith("dm") and not events.durations[used].all():
        raise DataError(
            f"The events of {name!r} in {scans[events.runs[0]].name} last 0 s, to which "
            f"{response.name} gives no response. Give them durations, or use another HRF."
        )
    condition = Condition(
        name,
        _subset(events, used),
        response,
        incomplete=not used.all(),
        with_missed=_subset(events, reaches) if missed.any() else None,
    )
    return condition, used


def _modulator(name: str, column: str, tables: Sequence[EventTable]) -> Floats:
    """Read a column at a condition's events, with NaN where it is n/a or a run's file lacks it."""
    having = [table for table in tables if name in table.rows]
    if all(events.table.find(column) is None for events in having):
        having[0].numbers(name, column)  # raises the error that lists the columns
    values = [events.numbers(name, column, required=False) for events in having]
    for events, own in zip(having, values, strict=True):
        if blank := np.isnan(own).sum():
            warn(
                f"{events.table.path.name}: {blank} of {len(own)} events of {name!r} have no "
                f"{column}. They stay in {name!r}, and are not modulated: they count as average."
            )
    return np.hstack(values)


def _mean_filled(values: Floats) -> Floats:
    """Put the others' mean in place of NaN, so that such an event is 0 once they are centred."""
    known = values[~np.isnan(values)]
    if not known.size:
        return np.zeros_like(values)
    # Rounding must not make a constant vary.
    return np.nan_to_num(values, nan=np.clip(known.mean(), known.min(), known.max()))


def _with_modulators(
    base: Condition, values: dict[str, Floats], regression: RegressionOptions
) -> list[Condition]:
    if values and regression.modulation == "AM1":
        given = [_mean_filled(each) for each in values.values() if not np.isnan(each).all()]
        events = (
            base.events.modulated(np.sum(given, axis=0), centre=False) if given else base.events
        )
        filled = any(np.isnan(each).any() for each in values.values())
        return [replace(base, events=events, filled=filled)]
    conditions = [base]
    for column, heights in values.items():
        centred = base.events.modulated(_mean_filled(heights))
        name = f"{base.name}:{column}"
        filled = bool(np.isnan(heights).any())
        conditions.append(replace(base, name=name, events=centred, modulator=True, filled=filled))
    return conditions


def read_conditions(
    scans: Sequence[Scan], regression: RegressionOptions, timed_elsewhere: Collection[str] = ()
) -> list[Condition]:
    """Gather each condition's events from the runs that have it.

    `timed_elsewhere` names the conditions that have real durations in the participant's other runs.
    """
    tables = []
    for scan in scans:
        if scan.run.events is None:
            raise MissingInputError(
                f"No events.tsv applies to {scan.image.path}. Add one to BIDS_DIR, or leave the "
                "run out with --bids-filter-file."
            )
        path = scan.run.events.path
        tables.append(read_events(path, regression.condition_column, regression.ignore_condition))
    names = sorted({name for table in tables for name in table.rows})
    if (count := len(names) * response_of(None, regression).size) > MAX_REGRESSORS:
        raise DataError(
            f"{tables[0].table.path}: {len(names)} conditions would make {count} regressors, and "
            f"the limit is {MAX_REGRESSORS}. Check --condition-column and --hrf."
        )
    plain = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".,;") for name in names}
    if alike := [name for name in names if list(plain.values()).count(plain[name]) > 1]:
        warn(f"These conditions are spelt almost alike, and are kept apart: {listing(alike)}.")
    conditions = []
    for name in names:
        absent = [scan.name for i, scan in enumerate(scans) if name not in tables[i].rows]
        if absent:
            warn(f"{name!r} is estimated without {listing(absent, 3)}, where it has no events.")
        response = response_of(name, regression)
        events = _events(name, tables, response, regression)
        if response.uses_duration:
            events = mute_missed(name, events, scans, name in timed_elsewhere)
        condition, used = make_condition(name, events, response, scans)
        values = {
            column: _modulator(name, column, tables)[used]
            for column in modulators_of(name, regression)
        }
        conditions += _with_modulators(condition, values, regression)
    return conditions


def condition_terms(conditions: Sequence[Condition], scans: Sequence[Scan]) -> list[Term]:
    """Convolve each condition with its HRF. One that is zero at all kept volumes is left out."""
    times = [scan.times for scan in scans]
    keep = np.hstack([scan.keep for scan in scans])
    terms = []
    for condition in conditions:
        term = event_term(condition.name, condition.events, condition.response, times)
        if term.columns[keep].any():
            terms.append(term)
        else:
            why = "does not vary, or " if condition.modulator else ""
            why += "reaches no uncensored volume" if len(condition.events) else "has no event left"
            warn(f"{condition.name!r} is left out of the model: it {why}.")
    return terms


def join_design(
    terms: Sequence[Term], scans: Sequence[Scan], goforit: bool, *, of_events: bool = True
) -> Design:
    """Join the terms into a design matrix, and check it.

    Parameters
    ----------
    terms : sequence of Term
        The conditions and the baseline, over the runs laid end to end.
    scans : sequence of Scan
        The runs.
    goforit : bool
        Only warn of zero or collinear columns, which are otherwise an error.
    of_events : bool
        Refuse a design that has no condition.
    """
    keep = np.hstack([scan.keep for scan in scans])
    # Where most volumes are censored, that is the likely cause of any fault.
    fault = TooFewVolumesError if keep.mean() < 0.5 else DataError
    if of_events and not any(term.kind == "signal" for term in terms):
        files = listing(scan.run.events.path for scan in scans if scan.run.events)
        raise fault(
            f"No event of {files} is left to model. Check that the onsets are in seconds, and "
            "check --condition-column."
        )
    lengths = [len(scan.window) for scan in scans]
    design = build_design(terms, lengths, keep)
    kept, size = int(design.keep.sum()), len(design.labels)
    if kept <= size:
        raise TooFewVolumesError(
            f"The model of {scans[0].image.path} has {size} regressors for {kept} usable volumes. "
            "Use fewer confounds or basis functions, or censor less."
        )
    if problems := " ".join(diagnose(design).problems):
        if not goforit:
            raise fault(
                f"The design matrix is rank deficient. {problems} Remove one of them with "
                "--ignore-condition, --confounds, --polort or --hrf, or pass --goforit to fit it "
                "all the same."
            )
        warn(f"The design matrix is rank deficient, and --goforit has it fitted anyway. {problems}")
    return design
