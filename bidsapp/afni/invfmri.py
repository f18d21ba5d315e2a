"""Estimate stimulus time courses from data and activation maps.

Usage: boldalign-afni 3dInvFMRI -data DATASET -map DATASET -out FILE ...

  -data, -input DATASET  The time series.
  -map DATASET          A sub-brick of coefficients for each stimulus.
  -mapwt DATASET        Weights for the voxels: one sub-brick, or one for each map.
  -mask DATASET         Use only these voxels.
  -base FILE            Columns to add to the baseline; may be repeated.
  -polort ORDER         Polynomials in the baseline: -1 for none (default 0).
  -method LETTER        C fits the data (the default), and K fits the maps.
  -alpha PENALTY        Shrink the result; 0.1 is a lot (default 0).
  -fir5                 Smooth the result with a 5-point low-pass filter.
  -median5              Smooth it with a 5-point median.
  -out FILE             A column for each stimulus (default: -, the screen).
"""

from typing import cast

import numpy as np

from bidsapp.afni.datasets import AfniDataset, find_locations, open_dataset, require_match
from bidsapp.afni.flags import CommandLine
from bidsapp.afni.model import fit_length
from bidsapp.afni.oned import matrix_text, read_matrix
from bidsapp.afni.outputs import Outputs, write_text
from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.decoding import Filter, Method, decode, smooth_courses
from bidsapp.methods.design import drift_term


def _baseline(line: CommandLine, count: int) -> Floats:
    """Join the polynomials and the columns of every -base file, for `count` time points."""
    given = [fit_length(read_matrix(name), count, name, line) for name in line.values("-base")]
    return np.hstack([drift_term([count], line.integer("-polort", 0, -1, 100)).columns, *given])


def _weights(name: str, maps: AfniDataset, indices: Ints) -> Floats:
    """Read -mapwt (1 or map, voxel) at `indices`. With no name, all weights are 1."""
    if not name:
        return np.ones((1, len(indices)))
    dataset = open_dataset(name)
    require_match(dataset, maps)
    if dataset.count not in (1, maps.count):
        raise DataError(f"{name} has {dataset.count} sub-bricks. Give 1, or {maps.count}.")
    weights = dataset.read(indices)
    if negative := (weights < 0).sum():
        warn(f"{name} has {negative} negative weights, which are taken as 0.")
    return np.maximum(weights, 0)


def run(line: CommandLine) -> None:
    """Run 3dInvFMRI."""
    line.at_most_one("-fir5", "-median5")
    method, penalty = cast(Method, line.choice("-method", "C", "K")), line.last("-alpha")
    alpha = penalty.number(low=0) if penalty else 0.0
    series, maps = open_dataset(line.required("-data")), open_dataset(line.required("-map"))
    require_match(maps, series)
    if series.count < 2:
        raise DataError(f"{series.name} has one volume. Give -data a time series.")
    name = Outputs(line).file(line.text("-out", "-"))
    baseline = _baseline(line, series.count)
    indices = find_locations(series, line.text("-mask")).indices
    weights = _weights(line.text("-mapwt"), maps, indices)
    parts = [series.read(indices), maps.read(indices), weights]
    finite = np.all([np.isfinite(part).all(axis=0) for part in parts], axis=0)
    if not finite.all():
        warn(f"{(~finite).sum()} voxels have values that are not finite, and are left out.")
        parts = [part[:, finite] for part in parts]
    data, patterns, weights = parts
    for j in np.flatnonzero(~patterns.any(axis=1)):
        warn(f"Sub-brick {j} of {maps.name} is zero in every voxel used, and so is its course.")
    courses = decode(data, patterns, baseline, method=method, alpha=alpha, weights=weights)
    smoothing = line.last("-fir5", "-median5")
    if smoothing and len(courses) <= 5:
        warn(f"{len(courses)} time points are too few for {smoothing}, so they are not smoothed.")
    elif smoothing:
        courses = smooth_courses(courses, cast(Filter, smoothing.flag.removeprefix("-")))
    write_text(name, matrix_text(courses))
