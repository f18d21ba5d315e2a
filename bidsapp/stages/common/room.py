"""How a job keeps within its share of `--mem`: by a scratch file, and by fewer threads.

Neither changes a result. The sizes here are upper estimates, which `benchmarks/scale.py` checks.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.engine.jobs import Context
from bidsapp.messages import caution, inform
from bidsapp.methods.arrays import Matrix
from bidsapp.methods.design import Design
from bidsapp.methods.regression import Noise
from bidsapp.options.running import Running
from bidsapp.resources import PROCESS_BYTES
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.stored import ROWS_AT_ONCE, StoredMatrix

_MB = 2**20
_REPORT_BYTES = 250 * _MB  # the libraries that draw, and their figures
_FITTING_BYTES = 100 * _MB  # a thread's block of locations, and its working copies
_KERNEL_BYTES = 80  # of smoothing along a surface, for each location and square mm of FWHM
_CANDIDATES = {"ols": 1, "ar1": 19, "spectral": 28, "arma": 109}  # of each noise model


@dataclass(frozen=True)
class Footprint:
    """The bytes that some work needs.

    Attributes
    ----------
    movable : int
        Those of the matrices that it takes from `Room.matrix`.
    held : int
        Those that must be in memory.
    per_thread : int
        Those that each thread works in, at any one step.
    """

    movable: int = 0
    held: int = 0
    per_thread: int = 0

    def __add__(self, other: "Footprint") -> "Footprint":
        per_thread = max(self.per_thread, other.per_thread)
        return Footprint(self.movable + other.movable, self.held + other.held, per_thread)


@dataclass(frozen=True)
class Room:
    """The `threads` that a job may use, and the `folder` of its large matrices, if any."""

    threads: int = 1
    folder: Path | None = None

    def matrix(self, shape: tuple[int, int]) -> Matrix:
        """Make a single-precision matrix, whose values are not yet set."""
        return StoredMatrix(shape, self.folder) if self.folder else np.empty(shape, np.float32)


def planned_bytes(data: float, running: Running) -> int:
    """Give a `Job.memory` at which these bytes of `data` will most likely stay in memory."""
    return int(data) + _FITTING_BYTES + _REPORT_BYTES * (not running.no_report)


def series_footprint(scans: Sequence[Scan], locations: int, smoothing: float) -> Footprint:
    """Estimate what `load_series` needs."""
    grid = scans[0].image.grid
    volumes = [len(scan.window) for scan in scans]
    held = 2 * 8 * locations * len(scans)  # each run's means and deviations
    # A thread may have a second run open, which waits for its turn.
    reading = 4 * (4 * ROWS_AT_ONCE * locations + 12 * grid.size)
    if grid.layout:  # CIFTI is read 128 volumes at a time, and GIFTI whole
        image = max((scan.image for scan in scans), key=lambda image: image.count)
        at_once = min(image.count, 128) if grid.layout.kind == "cifti" else image.count
        reading += 3 * at_once * grid.size * image.dtype.itemsize
        held += int(_KERNEL_BYTES * smoothing**2 * locations)
    return Footprint(4 * locations * sum(volumes), held, reading)


def fit_footprint(design: Design, locations: int, noise: Noise) -> Footprint:
    """Estimate what `fit_model` needs, and what a test of all conditions does."""
    times, size = design.matrix.shape
    signals = int(design.columns_of("signal").sum())
    in_a_run = signals + (size - signals) // len(design.run_lengths) + 1
    results = locations * (4 * size + 16 * signals + 100)
    # The search keeps each candidate's factor twice, and its weights of each run's regressors.
    tables = 8 * _CANDIDATES[noise] * (2 * size**2 + 2 * times * in_a_run)
    return Footprint(0, results + tables + 8 * 8 * times * size, _FITTING_BYTES)


def make_room(context: Context, need: Footprint) -> Room:
    """Decide where a job's large matrices go, and say at once if its memory is too little."""
    held = need.held + _REPORT_BYTES * context.wants_report
    free, folder = context.memory - PROCESS_BYTES - held, None
    if need.movable + need.per_thread <= free:
        free -= need.movable
    elif need.movable:
        folder = context.running.work_dir or Path(tempfile.gettempdir())
        inform(f"to save memory, {need.movable / _MB:.0f} MB of data are kept in {folder}")
    if free < need.per_thread:
        least = PROCESS_BYTES + held + need.per_thread
        caution(
            f"This job needs about {least / _MB:.0f} MB, and {context.memory / _MB:.0f} MB are "
            "allowed or free. It goes on, and may take more. Raise --mem, or use a smaller --mask."
        )
    return Room(int(np.clip(free // need.per_thread, 1, context.threads)), folder)
