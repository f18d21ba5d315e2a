"""Time series with no effect in them: simulated, or cut from real runs."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import fft, signal

Shape = tuple[int, int]  # time points, series

# The standard deviation of each part of a kind of noise.
KINDS = {
    "white": {"white": 1},
    "slow": {"white": 1, "slow": 0.7},
    "AR(1)": {"slow": 1},
    "1/f": {"white": 1, "pink": 1},
    "breathing and pulse": {"white": 1, "slow": 0.5, "breathing": 1.5, "pulse": 1},
    "all of them": {"white": 1, "slow": 0.7, "pink": 0.6, "breathing": 0.7, "pulse": 0.5},
}
_RHYTHMS = {"breathing": (0.2, 0.35), "pulse": (0.9, 1.4)}  # Hz; the pulse is aliased
_REAL = {
    "haxby-1slice": (2.5, "derivatives/preproc/sub-*/func/*_bold.nii.gz"),
    "forrest-localizer": (2.0, "sub-*/func/*_bold.nii.gz"),
    "abide-timeseries": (2.0, "sub-*/func/*_timeseries.tsv"),
    "sherlock-pmc": (1.5, "sub-*/func/*_bold.nii.gz"),
}


def _slow(rng: np.random.Generator, tr: float, shape: Shape) -> np.ndarray:
    """AR(1) noise, stationary from its start, with a time constant of 3 to 15 s."""
    a = np.exp(-tr / rng.uniform(3, 15))
    shocks = rng.standard_normal(shape)
    shocks[0] /= np.sqrt(1 - a**2)
    return signal.lfilter([1], [1, -a], shocks, axis=0)


def _pink(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """1/f noise. Half of a longer series is taken, so that it is not periodic."""
    length, count = shape
    spectrum = fft.rfft(rng.standard_normal((2 * length, count)), axis=0)
    spectrum[0] = 0
    spectrum[1:] /= np.sqrt(np.arange(1, length + 1))[:, None]
    return fft.irfft(spectrum, axis=0)[:length]


def _rhythm(rng: np.random.Generator, tr: float, shape: Shape, name: str) -> np.ndarray:
    """A sine with a rate of its own in each series, and a phase that wanders."""
    rates = rng.uniform(*_RHYTHMS[name], shape[1])
    steps = 2 * np.pi * rates * tr + 0.2 * np.sqrt(tr) * rng.standard_normal(shape)
    return np.sin(rng.uniform(0, 2 * np.pi, shape[1]) + steps.cumsum(axis=0))


def simulate(kind: str, rng: np.random.Generator, tr: float, shape: Shape) -> np.ndarray:
    """Give one run of one of the `KINDS`."""
    total = np.zeros(shape)
    for name, size in KINDS[kind].items():
        if name == "white":
            part = rng.standard_normal(shape)
        elif name == "slow":
            part = _slow(rng, tr, shape)
        elif name == "pink":
            part = _pink(rng, shape)
        else:
            part = _rhythm(rng, tr, shape, name)
        total += size * part / part.std()
    return total


@dataclass(frozen=True)
class RealRuns:
    """A dataset's runs (time, location). Their responses to the real task stay in, as noise."""

    tr: float
    runs: list[np.ndarray]

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Take each series from a random run, location and start, at unit variance."""
        length, count = shape
        series = np.empty(shape)
        for i in range(count):
            run = self.runs[rng.integers(len(self.runs))]
            start = rng.integers(len(run) - length + 1)
            series[:, i] = run[start : start + length, rng.integers(run.shape[1])]
        return (series - series.mean(axis=0)) / series.std(axis=0)


def _read_run(path: Path) -> np.ndarray:
    if path.suffix == ".tsv":
        series = pd.read_csv(path, sep="\t").to_numpy()
    else:
        volumes = nb.load(path).get_fdata(dtype=np.float32)
        series = volumes.reshape(-1, volumes.shape[-1]).T
        brightness = series.mean(axis=0)
        if brightness.mean() > 1:  # not z-scored, so the head can be told from the air
            series = series[:, brightness > brightness.mean()]
    return series[:, series.std(axis=0) > 0]


@cache
def read_real(data: Path, name: str) -> RealRuns:
    tr, pattern = _REAL[name]
    return RealRuns(tr, [_read_run(path) for path in sorted((data / name).glob(pattern))])
