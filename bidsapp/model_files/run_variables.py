"""A first-level node's variables: events and confounds, transformed and convolved."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
from bids.variables.entities import RunInfo

from bidsapp.dataset.formulas import NO_LEVEL
from bidsapp.dataset.tables import TextTable, is_plain_number, read_table
from bidsapp.dataset.text import listed
from bidsapp.errors import DataError, counted, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.events import Events, boxcar_column, event_columns, make_events
from bidsapp.methods.responses import Response, parse_response
from bidsapp.model_files.transformations import JOINING, TransformableVariables, without_outputs
from bidsapp.model_files.variables import values_of
from bidsapp.options.regression import RegressionOptions
from bidsapp.stages.common.conditions import Condition, make_condition, mute_missed
from bidsapp.stages.common.scans import Scan, warn_of_lacking

# A pybids variable's `source`: what is made from events is signal, and the rest is nuisance.
EVENTS, CONFOUNDS = "events", "regressors"
# pybids cannot align events whose times are NaN, so a missing time travels as this.
_MISSING = -1e12
_STANDARD_MODELS = {"doublegamma": "spm", "finiteimpulseresponse": "fir"}
_ON_EVENTS_ONLY = ("Concatenate", "Filter", "Split", "Factor", "Assign", "DropNA")
_UNCHANGING = ("Delete", "Select")
# A variable's name, and which use of its durations this is: Assign may change them between two.
Use = tuple[str, int]


def _cells(tables: Sequence[TextTable], name: str) -> list[str | None]:
    """Join a column of all the runs' tables. It is missing throughout a table that lacks it."""
    cells: list[str | None] = []
    for table in tables:
        cells += table.texts(name) if name in table.header else [None] * len(table)
    return cells


def _column(tables: Sequence[TextTable], name: str) -> Any:
    """Numbers if all cells are plain numbers; otherwise text, so that 01 stays 01."""
    cells = _cells(tables, name)
    if not all(is_plain_number(cell) for cell in cells if cell):
        return np.array([np.nan if cell is None else cell for cell in cells], dtype=object)
    runs = [x.numbers(name) if name in x.header else np.full(len(x), np.nan) for x in tables]
    return np.hstack(runs)


class RunVariables(TransformableVariables):
    """The variables of runs that are fitted together.

    Sparse variables are events. Dense ones have a value for each volume of the runs, end to end.

    Parameters
    ----------
    where : str
        Names the node and the runs, for messages.
    scans : sequence of Scan
        The runs. All have an events file, or none has.
    regression : RegressionOptions
        Gives the shift of the onsets and the scaling of the HRF.
    timed_elsewhere : callable
        Gives `timed` of the participant's other runs.

    Attributes
    ----------
    convolved : dict
        The events behind each dense variable that is still just their convolution with an HRF.
    responses : set of str
        The variables that were convolved, or were made from such.
    timed : set of Use
        The uses of variables in which some event lasted more than 0 s.
    """

    may_lack_levels = True

    def __init__(
        self,
        where: str,
        scans: Sequence[Scan],
        regression: RegressionOptions,
        timed_elsewhere: Callable[[], Collection[Use]] = frozenset,
    ) -> None:
        self.scans, self._regression = scans, regression
        self.convolved: dict[str, Condition] = {}
        self.responses: set[str] = set()
        self.timed: set[Use] = set()
        self._timed_elsewhere = timed_elsewhere
        self._uses: Counter[str] = Counter()
        # A confound must not come back after a Delete, a Rename or a Select.
        self._removed: set[str] = set()
        self._selected = False
        self._tables = [read_table(scan.run.events.path) for scan in scans if scan.run.events]
        # pybids counts time in volumes here; it never converts between events and volumes.
        self._infos = [
            RunInfo(self._entities(i), float(len(scan.keep)), 1.0, None, len(scan.keep))
            for i, scan in enumerate(scans)
        ]
        # pybids makes no collection without a variable.
        seed = self._dense("intercept", np.ones(sum(len(x.keep) for x in scans)), CONFOUNDS)
        super().__init__(where, BIDSRunVariableCollection([seed], 1.0))
        self.all.clear()
        self._as_read: dict[str, Any] = {}  # each column of the events, before any instruction
        self._places = [(table, row) for table in self._tables for row in range(len(table))]
        if self._places:
            self._add_events()

    def _entities(self, run: int) -> dict[str, Any]:
        entities = self.scans[run].run.bold.entities
        named = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
        return {"scan": run, **{name: entities.get(key, "1") for name, key in named.items()}}

    def _dense(self, name: str, values: Floats, source: str) -> Any:
        return DenseRunVariable(name, np.array(values, dtype=float), self._infos, source, 1.0)

    def _add_events(self) -> None:
        tables = self._tables
        frame = pd.DataFrame([self._entities(i) for i, x in enumerate(tables) for _ in x.rows])
        frame["row"] = np.arange(len(frame))
        for key in ("onset", "duration"):
            times = np.hstack([table.numbers(key) for table in tables if len(table)])
            frame[key] = np.nan_to_num(times, nan=_MISSING)
        for name in dict.fromkeys(name for table in tables for name in table.header if name):
            data = frame.assign(amplitude=_column(tables, name))
            self.all[name] = self._as_read[name] = SparseRunVariable(
                name, data, self._infos, EVENTS
            )

    def levels(self, name: str) -> list[str]:
        """A column's levels are spelt as its files spell them."""
        if self.all[name] is not self._as_read.get(name):
            return super().levels(name)
        return [cell or NO_LEVEL for cell in _cells(self._tables, name)]

    def handle_no_level(self, name: str, indicators: set[str], rows: Any) -> None:
        """Leave an event with no level at 0 in every indicator, and warn of it."""
        if rows.any():
            warn(f"No level of {name} takes the {counted(rows.sum(), 'event')} without a value.")

    def confounds_like(self, pattern: str) -> list[list[str]]:
        """Each run's confounds that a name or glob stands for, unless a variable has the name."""
        by_run = [scan.table.matching(pattern) if scan.table else [] for scan in self.scans]
        warn_of_lacking(pattern, self.scans, by_run)
        taken = {*self.all, *self._removed}
        return [[x for x in names if x not in taken and not self._selected] for names in by_run]

    def require(self, patterns: Any) -> list[str]:
        """Confounds become variables only when an instruction names them."""
        for pattern in map(str, listed(patterns)):
            by_run = self.confounds_like(pattern)
            for name in dict.fromkeys(chain.from_iterable(by_run)):
                runs = []
                for scan, own in zip(self.scans, by_run, strict=True):
                    if scan.table and name in own:
                        runs.append(scan.table.values(name)[scan.window.start : scan.window.stop])
                    else:
                        runs.append(np.zeros(len(scan.keep)))
                self.all[name] = self._dense(name, np.hstack(runs), CONFOUNDS)
        return super().require(patterns)

    def put(self, name: str, like: Any, values: Any) -> None:
        """Store values under a name, as a sparse or a dense variable according to `like`."""
        if isinstance(like, DenseRunVariable):
            self.all[name] = self._dense(name, values, like.source)
        else:
            super().put(name, like, values)

    def has_several_bases(self, name: str) -> bool:
        """Whether a variable was convolved with an HRF of more than one basis function."""
        return name in self.convolved and self.convolved[name].response.size > 1

    def numbers(self, name: str) -> Floats:
        """Give a variable's values as numbers, and refuse text."""
        try:
            return values_of(self.all[name]).astype(float)
        except ValueError:
            self.fail(
                f"{name!r} holds text, or numbers that are not all plain. Factor it, or mend it"
            )

    def events(self, name: str, needs_durations: bool = True) -> Events:
        """Give a variable's events, but for those whose height is 0 or n/a."""
        heights = self.numbers(name)
        if not self.is_sparse(name):  # each volume holds its value for a TR
            counts = [len(scan.keep) for scan in self.scans]
            onsets = np.hstack([scan.times for scan in self.scans])
            durations = np.repeat([scan.timing.tr for scan in self.scans], counts)
            runs = np.repeat(np.arange(len(counts)), counts)
            return make_events(onsets, durations, self.column(name), runs)

        if blank := np.isnan(heights).sum():
            warn(f"{name!r} leaves out {counted(blank, 'event')} with no value for it.")
        variable = self.all[name]
        used = np.nan_to_num(heights) != 0
        onsets, durations = np.asarray(variable.onset, float), np.asarray(variable.duration, float)
        faults = {"onset": ~(onsets > _MISSING), "duration": ~(durations >= 0) & needs_durations}
        for key, wrong in faults.items():
            rows = variable.index["row"].to_numpy()[wrong & used]
            if rows.size:
                table, row = self._places[rows[0]]
                raise DataError(
                    f"{table.place(row, key)} is n/a or negative, in an event of {name!r}. Mend it."
                )
        runs = variable.index["scan"].to_numpy()
        onsets = onsets + self._regression.onset_shift
        events = make_events(onsets[used], np.fmax(durations[used], 0), heights[used], runs[used])
        return self._mute_missed(name, events) if needs_durations else events

    def _mute_missed(self, name: str, events: Events) -> Events:
        """Mute the events that last 0 s, unless all do so in all of the participant's runs."""
        self._uses[name] += 1
        use = name, self._uses[name]
        if events.durations.any():
            self.timed.add(use)
        all_zero = len(events) > 0 and not events.durations.any()
        elsewhere = all_zero and use in self._timed_elsewhere()
        return mute_missed(name, events, self.scans, elsewhere)

    def _boxcar(self, events: Events, delay: float = 0.0) -> Floats:
        """Give unconvolved events at each volume, `delay` volumes later."""
        columns = []
        for i, scan in enumerate(self.scans):  # one by one, since their TRs may differ
            own = replace(events, runs=np.where(events.runs == i, 0, -1))
            tr = scan.timing.tr
            columns.append(boxcar_column(own, [scan.times - delay * tr], tr))
        return np.hstack(columns)

    def column(self, name: str) -> Floats:
        """A variable at each volume. It may lack a value at a censored volume, or a run's first."""
        if self.is_sparse(name):
            return self._boxcar(self.events(name))
        values = self.numbers(name)
        keep = np.hstack([scan.keep for scan in self.scans])
        first = np.hstack([np.array(scan.window) == 0 for scan in self.scans])
        gaps = np.flatnonzero(~np.isfinite(values) & keep & ~first)
        if gaps.size:
            self.fail(
                f"{name!r} has no value at volume {gaps[0]} of the runs. Fill it in, or censor it"
            )
        if not np.isfinite(values[keep]).all():
            warn(f"{name!r} has no value for the first volume; 0 is used.")
        return np.where(np.isfinite(values), values, 0.0)

    def _response(self, arguments: Mapping[str, Any]) -> Response:
        name = str(arguments.get("model", "spm"))
        name = _STANDARD_MODELS.get(name.lower(), name)
        name += "".join(f" + {x}" for x in ("derivative", "dispersion") if arguments.get(x))
        try:
            response = parse_response(name)
        except MethodError as error:
            self.fail(str(error).rstrip("."))
        peak = self._regression.basis_normall
        return response.normalized(peak) if peak else response

    def convolve(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
        """Convolve a variable with an HRF. The fir model gives `output_DELAY` for each delay."""
        model = str(arguments.get("model", "spm")).lower()
        if _STANDARD_MODELS.get(model, model) == "fir":
            delays = listed(arguments.get("fir_delays"))
            if not delays or not all(type(x) is int for x in delays) or len(delays) > 1000:
                self.fail("the fir model needs FirDelays, a list of whole numbers of volumes")
            events = self.events(name)
            self.all.pop(output, None)
            for delay in delays:
                label = f"{output}_{delay}"
                self.all[label] = self._dense(label, self._boxcar(events, delay), EVENTS)
                self.responses.add(label)
            return
        response = self._response(arguments)
        events = self.events(name, response.uses_duration)
        condition, _ = make_condition(output, events, response, self.scans)
        # The variable holds the first basis function. The design takes them all from `convolved`.
        first = event_columns(condition.events, response, [scan.times for scan in self.scans])[:, 0]
        self.all[output] = self._dense(output, first, EVENTS)
        self.convolved[output] = condition
        self.responses.add(output)

    def run(self, kind: str, inputs: list[str], arguments: dict[str, Any]) -> None:
        """Run one transformation, unless it cannot be done to time series."""
        if kind == "Convolve":
            for name, output in zip(inputs, self.outputs(inputs, arguments), strict=True):
                self.convolve(name, output, arguments)
            return
        involved = [*inputs, *self.require(arguments.get("other"))]
        dense = [name for name in involved if not self.is_sparse(name)]
        several = list(filter(self.has_several_bases, involved))
        if (kind in _ON_EVENTS_ONLY and dense) or (several and kind not in _UNCHANGING):
            self.fail(
                f"{kind} of {listing(several or dense)} is not supported. Do it before Convolve"
            )
        if kind == "Lag" and len(self.scans) > 1:
            self.fail("Lag would reach from one run into the next. Add run to GroupBy")
        self._transform(kind, inputs, involved, arguments)
        self._selected |= kind == "Select"
        self._removed |= set(inputs) - set(self.all)

    def _transform(
        self, kind: str, inputs: list[str], involved: list[str], arguments: dict[str, Any]
    ) -> None:
        """Make events dense where the step needs it, transform, and note what each result is."""
        events = {name: self.all[name] for name in involved if self.is_sparse(name)}
        mixes_kinds = kind in (*JOINING, "Orthogonalize") and len(events) < len(set(involved))
        if arguments.pop("dense", False) or kind == "ToDense" or mixes_kinds:
            self.all.update({name: self._dense(name, self.column(name), EVENTS) for name in events})
        if kind == "Scale":  # pybids cannot scale its own data frames
            for name in inputs:
                self.all[name].values = pd.Series(values_of(self.all[name]))
        before, responses = dict(self.all), set(self.responses)
        origins = {}  # each result's input, where it has only one
        if kind not in (*JOINING, *_UNCHANGING):
            origins = dict(zip(self.outputs(inputs, arguments), inputs, strict=True))

        if kind in ("Lag", "ToDense"):
            own = {**without_outputs(arguments), "output": list(origins)}
            if kind == "Lag" and all(x in range(-999, 1000) for x in listed(own.get("shift", 1))):
                own["order"] = 0  # a spline leaves rounding where 0 was, and spreads an n/a
            self.through_pybids("Lag" if kind == "Lag" else "Copy", inputs, own)
        else:
            super().run(kind, inputs, arguments)

        for name, variable in list(self.all.items()):
            if variable is before.get(name) or kind in _UNCHANGING:
                if name in events:  # it was dense for this step only, and keeps its exact times
                    self.all[name] = events[name]
                continue
            sources = [origins[name]] if name in origins else inputs
            from_events = any(before[source].source == EVENTS for source in sources)
            variable.source = EVENTS if from_events else CONFOUNDS
            self.convolved.pop(name, None)
            self.responses.discard(name)
            if responses.intersection(sources):
                self.responses.add(name)
            if kind == "Assign":
                variable.values = variable.values.replace(_MISSING, np.nan)
