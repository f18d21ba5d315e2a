"""Fit 3dDeconvolve's matrix under ARMA(1,1) noise, chosen for each voxel by REML.

Usage: boldalign-afni 3dREMLfit -matrix X.xmat.1D -input DATASET... -Rbuck PREFIX ...

Data:
  -matrix FILE          The matrix, with its runs, censoring and tests.
  -input DATASET...     Runs to join in time, censored points included.
  -mask DATASET         Fit only these voxels.
  -automask             Fit only the head, found by intensity thresholding.
  -gltsym SOURCE LABEL  One more test: 'SYM: Face -House', or a file of such rows.
  -GOFORIT, -goforit    Fit despite problems with the matrix.
  -jobs N               Threads to use (default: OMP_NUM_THREADS, or every core).

Results:
  -Rbuck PREFIX         Coefficients and statistics of the stimuli and tests.
  -fout                 Add F statistics (the default without -tout and -rout).
  -tout                 Add t statistics.
  -rout                 Add R^2.
  -noFDR                Store no FDR curves; none are ever stored.
  -Rvar PREFIX          The noise: a, b, lam, StDev, -LogLik and LjungBox.
  -Rbeta PREFIX         All the coefficients, for 3dSynthesize.
  -Rfitts PREFIX        The fitted series.
  -Rerrts PREFIX        The residuals.
"""

from dataclasses import replace

import numpy as np

from bidsapp.afni import buckets, checks, datasets, fitting, glts, xmat
from bidsapp.afni.attributes import Tag
from bidsapp.afni.flags import CommandLine
from bidsapp.afni.outputs import Brick, Outputs, write_bucket, write_dataset
from bidsapp.errors import DataError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.regression import Fit
from bidsapp.methods.whiteness import describe_noise

_RESULTS = ("-Rbuck", "-Rvar", "-Rbeta", "-Rfitts", "-Rerrts")


def _read_model(line: CommandLine) -> xmat.AfniModel:
    """Read -matrix, and add the command line's tests to those in its header."""
    name = line.required("-matrix")
    model = xmat.read_xmat(name)
    if "GoodList" not in model.notes:
        raise DataError(f"{name} has no header. Give the matrix that 3dDeconvolve -x1D writes.")
    tests = [option.values for option in line.all("-gltsym")]
    more = [(label, glts.symbolic_matrix(source, model.design, line)) for source, label in tests]
    return replace(model, glts=[*model.glts, *more])


def _statistics(fit: Fit, model: xmat.AfniModel, line: CommandLine) -> list[Brick]:
    """Give the sub-bricks of -Rbuck."""
    bucket = buckets.requested_bucket(fit, line, reml=True)
    stimuli = [term for term in fit.design.terms if term.kind == "signal"]
    bricks = [brick for term in stimuli for brick in bucket.term(term)]
    return bucket.full() + bricks + bucket.tests(model.glts)


def _noise(fit: Fit, data: Floats) -> list[Brick]:
    """Give the sub-bricks of -Rvar."""
    (a, b), noise = fit.arma, describe_noise(fit, data)
    return [
        (Tag("a"), a),
        (Tag("b"), b),
        (Tag("lam"), noise.correlation),
        (Tag("StDev"), np.sqrt(fit.variance)),
        (Tag("-LogLik"), noise.criterion),
        (Tag("LjungBox", "Chisq", (noise.ljung_box_dof,)), noise.ljung_box),
    ]


def run(line: CommandLine) -> None:
    """Run 3dREMLfit."""
    line.require("-input")
    line.at_most_one("-mask", "-automask")
    if not line.has(*_RESULTS):
        raise UsageError(f"3dREMLfit has nothing to write. Add one of {', '.join(_RESULTS)}.")
    model = _read_model(line)
    runs = datasets.open_runs(line.values("-input"))
    count = sum(run.count for run in runs)
    if count != len(model.design.keep):
        raise DataError(
            f"-input has {count} time points, but {line.text('-matrix')} is for "
            f"{len(model.design.keep)}. Give the runs that it was made for."
        )
    given, made = [run.count for run in runs], list(model.design.run_lengths)
    # One dataset may hold all the runs, and a dataset for each volume says nothing of runs.
    if min(len(given), len(made)) > 1 and max(given) > 1 and given != made:
        warn(f"The inputs have {given} volumes, but the matrix's runs {made}. Check their order.")
    outputs = Outputs(line, runs[0].is_text)
    names = {flag: outputs.dataset(line.text(flag)) for flag in _RESULTS}
    checks.require_consent(checks.check_matrix(model, line), line)
    locations = datasets.find_locations(runs[0], line.text("-mask"), line.has("-automask"))
    data = datasets.read_runs(runs, locations)
    fit = fitting.fit_data(data, model.design, "arma", line.threads())
    if names["-Rbuck"]:
        write_bucket(names["-Rbuck"], locations, _statistics(fit, model, line))
    if names["-Rvar"]:
        write_bucket(names["-Rvar"], locations, _noise(fit, data))
    if names["-Rbeta"]:
        write_bucket(names["-Rbeta"], locations, buckets.coefficient_bricks(fit))
    for flag, series in (("-Rfitts", fitting.fitted_series), ("-Rerrts", fitting.residual_series)):
        if names[flag]:
            step = model.tr or runs[0].tr
            write_dataset(names[flag], locations, series(fit, data), count, step=step)
