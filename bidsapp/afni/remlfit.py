"""Fit 3dDeconvolve's matrix under ARMA(1,1) noise, chosen for each voxel by REML.

Usage: boldalign-afni 3dREMLfit -matrix X.xmat.1D -input DATASET... -Rbuck PREFIX ...

Flags may be in any case, and the first four letters of an output's are enough.

Data:
  -input DATASET...     Runs to join in time, censored points included.
  -mask DATASET         Fit only these voxels.
  -automask             Fit only the head, found by intensity thresholding.
  -jobs N               Threads to use (default: OMP_NUM_THREADS, or every core).
  -usetemp, -virtvec    No effect: no temporary files are needed.

Model:
  -matrix FILE          The matrix, with its runs, censoring and tests.
  -matim FILE           In its place, plain columns: one run, with no baseline added.
  -polort N             In its place, Legendre polynomials up to this order (default: 0).
  -addbase FILE...      More baseline columns.
  -slibase FILE...      Baseline columns for each slice: first one regressor's for all slices.
  -slibase_sm FILE...   The same, with all of one slice's regressors first, as RetroTS writes.
  -dsort DATASET        A baseline regressor for each voxel (ANATICOR). May be repeated.
  -dsort_nods           Also write the results without -dsort, under names that end in _nods.
  -nodmbase             Let those added columns keep their means.
  -gltsym SOURCE [LABEL]
                        One more test: 'SYM: Face -House', or a file of such rows.
                        Col[3] names any column of the matrix by its number.
  -GOFORIT, -goforit [N]
                        Fit despite problems with the matrix, however many, unless N is 0.

Noise:
  -MAXa, -MAXrho A      The greatest a to try, from 0.1 to 0.9 (default: 0.8).
  -MAXb B               The same for b and -b.
  -Grid LEVEL           Divide those ranges into 2^LEVEL steps, from 3 (the default) to 7.
  -NEGcor               Try negative correlations too.
  -POScor               Do not (the default).
  -ABfile SOURCE        Take a and b from a -Rvar dataset, or fix them, as in =0.6,-0.1.

Results, under the noise model (-R) or by ordinary least squares (-O):
  -Rbuck PREFIX         Coefficients and statistics of the stimuli and tests.
  -Rglt PREFIX          Those of the -gltsym tests alone.
  -Rbeta PREFIX         All the coefficients, for 3dSynthesize.
  -Rvar PREFIX          The noise: a, b, lam, StDev, -LogLik and LjungBox.
  -Rfitts PREFIX        The fitted series.
  -Rerrts PREFIX        The residuals.
  -Rwherr PREFIX        The prewhitened residuals.
  -Obuck PREFIX         As -Rbuck.
  -Oglt PREFIX          As -Rglt.
  -Obeta PREFIX         As -Rbeta.
  -Ovar PREFIX          The noise's StDev.
  -Ofitts PREFIX        As -Rfitts.
  -Oerrts PREFIX        As -Rerrts.
  -fout                 Add F statistics (the default without -tout and -rout).
  -tout                 Add t statistics.
  -rout                 Add R^2.
  -nobout               Leave the baseline out of -Rbeta and -Obeta.
  -noFDR                Store no FDR curves. Only the commands of --install store them.
  -FDR                  Store them (the default).
  -STATmask, -FDRmask DATASET
                        The voxels that those curves count (default: the mask, or the head).
"""

import numpy as np

from bidsapp.afni import datasets, reml_model
from bidsapp.afni.checks import require_consent
from bidsapp.afni.fitting import fit_parts
from bidsapp.afni.flags import CommandLine, Option
from bidsapp.afni.outputs import DatasetOutputs
from bidsapp.afni.reml_results import Results, reserve_names
from bidsapp.dataset.geometry import Locations
from bidsapp.errors import DataError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.regression import ArmaGrid

_LIMIT = 0.9  # of a and b
_MAX_PAIRS = 20_000


def _clipped(line: CommandLine, flag: str, default: float, low: float, high: float) -> float:
    """Give a flag's number. As in AFNI, one that is out of range moves to the nearer limit."""
    option = line.last(flag)
    given = option.number() if option else default
    value = min(max(given, low), high)
    if value != given:
        warn(f"'{option}' is out of range, so {value:g} is used.")
    return value


def _stored_noise(name: str, like: datasets.AfniDataset, locations: Locations) -> Floats:
    """Read a and b (2, location) from the first sub-bricks of a dataset."""
    dataset = datasets.open_dataset(name)
    datasets.require_match(dataset, like)
    pairs = dataset.read(locations.indices)[:2].astype(float).round(6)
    if len(pairs) < 2 or not (np.abs(pairs) <= _LIMIT).all():
        raise DataError(
            f"-ABfile {name} must start with a and b, from -{_LIMIT} to {_LIMIT}. Give a -Rvar."
        )
    if (count := len(np.unique(pairs[0] + 1j * pairs[1]))) > _MAX_PAIRS:
        raise DataError(
            f"-ABfile {name} has {count} distinct pairs; the limit is {_MAX_PAIRS}. Round them."
        )
    return pairs


def _noise(
    line: CommandLine, like: datasets.AfniDataset, locations: Locations
) -> ArmaGrid | Floats:
    """Give the grid to search, or each location's a and b (2, location) if -ABfile states them."""
    source = line.text("-ABfile")
    if not source:
        return ArmaGrid(
            max_a=_clipped(line, "-MAXa", ArmaGrid.max_a, 0.1, _LIMIT),
            max_b=_clipped(line, "-MAXb", ArmaGrid.max_b, 0.1, _LIMIT),
            level=int(_clipped(line, "-Grid", ArmaGrid.level, 3, 7)),
            negative=line.switch("-NEGcor", "-POScor", False),
        )
    if not source.startswith("="):
        return _stored_noise(source, like, locations)
    a, _, b = source[1:].partition(",")
    pair = [[Option("-ABfile", (a, b)).number(at, -_LIMIT, _LIMIT)] for at in (0, 1)]
    return np.tile(pair, len(locations))


def run(line: CommandLine) -> None:
    """Run 3dREMLfit."""
    line.require("-input")
    line.at_most_one("-mask", "-automask")
    model = reml_model.read_matrix_file(line)
    runs = datasets.open_runs(line.values("-input"))
    model = reml_model.complete_model(model, runs, line)
    outputs = DatasetOutputs(line, runs[0])
    names, plain_names = reserve_names(outputs, line), {}
    if line.has("-dsort_nods") and line.has("-dsort"):
        plain_names = reserve_names(outputs, line, "_nods")
    elif line.has("-dsort_nods"):
        warn("-dsort_nods has no effect without -dsort.")
    if not names:
        raise UsageError("3dREMLfit has nothing to write. Add an output, such as -Rbuck.")
    if line.has("-Rbuck", "-Obuck") and not model.design.columns_of("signal").any():
        warn("The matrix has no stimuli, so Full_Fstat is 0. Test its columns with -gltsym.")

    locations = datasets.find_locations(runs[0], line.text("-mask"), line.has("-automask"))
    noise = _noise(line, runs[0], locations)
    model, parts, faults = reml_model.checked_parts(model, locations, line)
    if faults:
        require_consent(faults, line)
    voxelwise = reml_model.read_voxelwise(model.design, runs[0], locations, line)
    data = datasets.read_runs(runs, locations)
    results = Results(outputs, model, parts, locations, data, model.tr or runs[0].tr)
    for family, own_noise in (("-R", noise), ("-O", np.zeros((2, len(locations))))):
        if not any(flag.startswith(family) for flag in names):
            continue
        fits = fit_parts(data, parts, own_noise, line.threads())
        if voxelwise:
            # As in AFNI, a and b stay as they were found without the voxel-wise regressors.
            results.write(family, plain_names, fits)
            arma = np.hstack([fit.arma for fit in fits])
            fits = fit_parts(data, parts, arma, line.threads(), voxelwise)
        results.write(family, names, fits)
