"""A first-level node's variables: events and confounds, transformed and convolved."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
from bids.variables.entities import RunInfo

from bidsapp.dataset.tables import Table, is_plain_number, read_table
from bidsapp.dataset.text import listed
from bidsapp.errors import DataError, MissingInputError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.events import Events, boxcar_column, event_columns, make_events
from bidsapp.methods.responses import Response, parse_response
from bidsapp.model_files.transformations import JOINING, Variables
from bidsapp.model_files.variables import level_name, values_of
from bidsapp.options.regression import RegressionOptions
from bidsapp.stages.common.conditions import Condition, make_condition, mute_missed
from bidsapp.stages.common.scans import Scan

EVENTS, CONFOUNDS = "events", "regressors"
# pybids cannot align events whose times are NaN, so a missing time travels as this.
_MISSING = -1e12
_STANDARD_MODELS = {"doublegamma": "spm", "finiteimpulseresponse": "fir"}
_ON_EVENTS_ONLY = ("Filter", "Split", "Factor", "Assign", "DropNA")
_UNCHANGING = ("Delete", "Select")
# A variable's name, and which use of its durations this is: Assign may change them between two.
Use = tuple[str, int]


def _column(tables: Sequence[Table], name: str) -> Any:
    """Numbers if all cells are plain numbers; otherwise text, so that 01 stays 01."""
    present = [name in table.header for table in tables]
    cells = [
        table.texts(name) if has else [None] * len(table)
        for table, has in zip(tables, present, strict=True)
    ]
    flat = [cell for each in cells for cell in each]
    if all(is_plain_number(cell) for cell in flat if cell):
        parts = zip(tables, present, strict=True)
        return np.hstack([x.numbers(name) if has else np.full(len(x), np.nan) for x, has in parts])
    return np.array([np.nan if cell is None else cell for cell in flat], dtype=object)


class TimeSeries(Variables):
    """Sparse variables are events. Dense ones have a value for each volume of the runs, end to end.

    `convolved` holds the events behind each dense variable that is still just their response, and
    `responses` names all that were convolved or made from such. `timed` holds the uses of
    variables that had real durations, and `timed_elsewhere` finds those of the participant's other
    runs.
    """

    may_lack_levels = True

    def __init__(
        self,
        where: str,
        scans: Sequence[Scan],
        model: RegressionOptions,
        timed_elsewhere: Callable[[], Collection[Use]] = frozenset,
    ) -> None:
        self.scans, self._model, self.convolved = scans, model, dict[str, Condition]()
        self.responses: set[str] = set()
        self.timed: set[Use] = set()
        self._timed_elsewhere, self._uses = timed_elsewhere, Counter[str]()
        self._removed, self._selected = set[str](), False
        self._tables = [read_table(x.run.events.path) for x in scans if x.run.events]
        if self._tables and (bare := [x.image.path for x in scans if not x.run.events]):
            raise MissingInputError(
                f"No events.tsv applies to {bare[0]}. Add one, or leave that run out."
            )
        # pybids counts time in volumes here; it never converts between events and volumes.
        self._infos = [
            RunInfo(self._entities(i), float(len(x.keep)), 1.0, None, len(x.keep))
            for i, x in enumerate(scans)
        ]
        seed = self._dense("intercept", np.ones(sum(len(x.keep) for x in scans)), CONFOUNDS)
        super().__init__(where, BIDSRunVariableCollection([seed], 1.0))
        self.all.clear()
        self._as_read: dict[str, Any] = {}
        self._places = [(table, row) for table in self._tables for row in range(len(table))]
        if self._places:
            self._add_events()

    def _entities(self, run: int) -> dict[str, Any]:
        found = self.scans[run].run.bold.entities
        named = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
        return {"scan": run, **{name: found.get(key, "1") for name, key in named.items()}}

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
        cells = (x.texts(name) if name in x.header else [None] * len(x) for x in self._tables)
        return [cell or level_name(None) for each in cells for cell in each]

    def unlevelled(self, name: str, indicators: set[str], rows: Any) -> None:
        if rows.any():
            warn(f"{rows.sum()} event(s) have no {name}, and belong to none of its levels.")

    def confounds_like(self, pattern: str) -> list[list[str]]:
        """Each run's confounds that a name or glob stands for, unless a variable has the name."""
        found = (scan.table.matching(pattern) if scan.table else [] for scan in self.scans)
        taken = {*self.all, *self._removed}
        return [[x for x in names if x not in taken and not self._selected] for names in found]

    def require(self, patterns: Any) -> list[str]:
        """Confounds become variables only when an instruction names them."""
        for pattern in map(str, listed(patterns)):
            each = self.confounds_like(pattern)
            for name in dict.fromkeys(name for names in each for name in names):
                runs = [
                    x.table.values(name)[x.window.start : x.window.stop]
                    if x.table and name in own
                    else 0.0 * x.keep
                    for x, own in zip(self.scans, each, strict=True)
                ]
                self.all[name] = self._dense(name, np.hstack(runs), CONFOUNDS)
        return super().require(patterns)

    def put(self, name: str, like: Any, values: Any) -> None:
        if isinstance(like, DenseRunVariable):
            self.all[name] = self._dense(name, values, like.source)
        else:
            super().put(name, like, values)

    def is_sparse(self, name: str) -> bool:
        return isinstance(self.all[name], SparseRunVariable)

    def numbers(self, name: str) -> Floats:
        try:
            return values_of(self.all[name]).astype(float)
        except ValueError:
            self.fail(
                f"{name!r} holds text, or numbers that are not all plain. Factor it, or mend it"
            )

    def events(self, name: str, needs_durations: bool = True) -> Events:
        """A variable's events. Those of height 0 are none, and those with no height are counted."""
        heights, variable = self.numbers(name), self.all[name]
        if not self.is_sparse(name):  # each volume holds its value for a TR
            steps = np.hstack([np.full(len(x.keep), x.timing.tr) for x in self.scans])
            runs = np.hstack([np.full(len(x.keep), i) for i, x in enumerate(self.scans)])
            return make_events(
                np.hstack([x.times for x in self.scans]), steps, self.column(name), runs
            )
        if blank := np.isnan(heights).sum():
            warn(f"{blank} event(s) have no value for {name!r}, and are not part of it.")
        used = np.nan_to_num(heights) != 0
        onsets, durations = np.asarray(variable.onset, float), np.asarray(variable.duration, float)
        bad = {"onset": ~(onsets > _MISSING), "duration": ~(durations >= 0) & needs_durations}
        for key, wrong in bad.items():
            for row in variable.index["row"].to_numpy()[wrong & used][:1]:
                table, at = self._places[row]
                raise DataError(
                    f"{table.place(at, key)} is n/a or negative, in an event of {name!r}. Mend it."
                )
        runs, onsets = variable.index["scan"].to_numpy(), onsets + self._model.onset_shift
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
        return np.hstack(
            [
                boxcar_column(
                    replace(events, runs=np.where(events.runs == i, 0, -1)),
                    [scan.times - delay * scan.timing.tr],
                    scan.timing.tr,
                )
                for i, scan in enumerate(self.scans)
            ]
        )

    def column(self, name: str) -> Floats:
        """A variable at each volume. It may lack a value at a censored volume, or a run's first."""
        if self.is_sparse(name):
            return self._boxcar(self.events(name))
        values, keep = self.numbers(name), np.hstack([x.keep for x in self.scans])
        first = np.hstack([np.array(x.window) == 0 for x in self.scans])
        for row in np.flatnonzero(~np.isfinite(values) & keep & ~first)[:1]:
            self.fail(
                f"{name!r} has no value at volume {row} of the runs. Fill it in, or censor it"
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
        peak = self._model.basis_normall
        return response.normalized(peak) if peak else response

    def convolve(self, name: str, output: str, arguments: Mapping[str, Any]) -> None:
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
        first = event_columns(condition.events, response, [scan.times for scan in self.scans])[:, 0]
        self.all[output] = self._dense(output, first, EVENTS)
        self.convolved[output] = condition
        self.responses.add(output)

    def run(self, kind: str, inputs: list[str], arguments: dict[str, Any]) -> None:
        if kind == "Convolve":
            for name, output in zip(inputs, self.outputs(inputs, arguments), strict=True):
                self.convolve(name, output, arguments)
            return
        involved = [*inputs, *self.require(arguments.get("other"))]
        dense = [name for name in involved if not self.is_sparse(name)]
        several = [
            x for x in involved if x in self.convolved and self.convolved[x].response.size > 1
        ]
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
        events = {name: self.all[name] for name in involved if self.is_sparse(name)}
        mixed = kind in (*JOINING, "Orthogonalize") and len(events) < len(set(involved))
        if arguments.pop("dense", False) or kind == "ToDense" or mixed:
            self.all.update({name: self._dense(name, self.column(name), EVENTS) for name in events})
        for name in inputs if kind == "Scale" else ():  # pybids cannot scale its own data frames
            self.all[name].values = pd.Series(values_of(self.all[name]))
        before, responses = dict(self.all), set(self.responses)
        apart = kind not in (*JOINING, *_UNCHANGING)
        origins = dict(zip(self.outputs(inputs, arguments), inputs, strict=True)) if apart else {}
        if kind in ("Lag", "ToDense"):
            own = {key: value for key, value in arguments.items() if not key.startswith("output")}
            if kind == "Lag" and all(x in range(-999, 1000) for x in listed(own.get("shift", 1))):
                own["order"] = 0  # a spline leaves rounding where 0 was, and spreads an n/a
            own["output"] = list(origins)
            self.through_pybids("Lag" if kind == "Lag" else "Copy", inputs, own)
        else:
            super().run(kind, inputs, arguments)
        for name, variable in list(self.all.items()):
            if variable is before.get(name) or kind in _UNCHANGING:
                if name in events:  # it was dense for this step only, and keeps its exact times
                    self.all[name] = events[name]
                continue
            sources = [origins[name]] if name in origins else inputs
            from_events = any(before[x].source == EVENTS for x in sources)
            variable.source = EVENTS if from_events else CONFOUNDS
            self.convolved.pop(name, None)
            (self.responses.add if responses & set(sources) else self.responses.discard)(name)
            if kind == "Assign":
                variable.values = variable.values.replace(_MISSING, np.nan)
