"""False-positive rates at 0.05 on simulated ARMA(1,1) noise, in percent.

python benchmarks/glm_calibration.py
"""

import numpy as np
from scipy import signal

from bidsapp.methods.design import Design, automatic_polort, build_design, drift_term
from bidsapp.methods.events import event_term, make_events
from bidsapp.methods.inference import f_test, t_test
from bidsapp.methods.regression import fit_model
from bidsapp.methods.responses import parse_response

NOISES = [(0, 0), (0.3, 0), (0.15, 0.35), (0.5, 0.2), (0.75, -0.45), (0.8, -0.5), (0.7, 0.3)]
SERIES = 40_000


def make_design(runs: int, length: int, censored: float, rng: np.random.Generator) -> Design:
    """A condition of 20 s blocks and one of brief events, at a TR of 2 s."""
    times, spm, each = [2.0 * np.arange(length)] * runs, parse_response("spm"), np.arange(runs)
    starts, count = np.arange(10, 2 * length - 20, 60.0), length // 8
    blocks = make_events(np.tile(starts, runs), 20, runs=each.repeat(len(starts)))
    brief = make_events(rng.uniform(0, 2 * length, runs * count), 1, runs=each.repeat(count))
    terms = [event_term("blocks", blocks, spm, times), event_term("brief", brief, spm, times)]
    drift = drift_term([length] * runs, automatic_polort(2 * length))
    return build_design([*terms, drift], [length] * runs, rng.random(runs * length) >= censored)


def main() -> None:
    rng = np.random.default_rng(0)
    print("runs x volumes, censored: the range over the noises, for t of each condition and for F")
    for runs, length, censored in ((2, 200, 0), (2, 200, 0.1), (1, 200, 0), (1, 100, 0)):
        design = make_design(runs, length, censored, rng)
        rates = {"spectral": [], "arma": [], "ols": []}
        rows = np.eye(len(design.labels))[:2]
        for a, b in NOISES:
            shocks = rng.standard_normal((runs, length + 100, SERIES))
            data = np.vstack(signal.lfilter([1, b], [1, -a], shocks, axis=1)[:, 100:])
            for noise, found in rates.items():
                fit = fit_model(data, design, noise=noise, threads=2)
                tests = (*t_test(fit, rows).p, f_test(fit, rows).p)
                found.append([100 * (p < 0.05).mean() for p in tests])
        ranges = (
            f"{noise} {test} {x.min():.1f} to {x.max():.1f}"
            for noise, found in rates.items()
            for test, x in zip("tF", np.split(np.array(found), [2], axis=1), strict=True)
        )
        print(f"{runs} x {length}, {censored:.0%}:", *ranges, sep="   ")


if __name__ == "__main__":
    main()
