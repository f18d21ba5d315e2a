"""Past each stated limit comes a refusal, within a cap on memory and processor time."""

import json
import os
import resource
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# One process for all the commands, since loading the libraries takes longer than refusing.
RUNNER = """
import contextlib, io, json, shlex, sys
from bidsapp.afni.main import main
for command in json.load(sys.stdin):
    with contextlib.redirect_stderr(io.StringIO()) as err:
        print(json.dumps([main(shlex.split(command)), err.getvalue()[-600:]]), flush=True)
"""
ONE = "3dDeconvolve -nodata 240 2 -nox1D -num_stimts 1"
TIMED = f"{ONE} -stim_times 1 '1D: 10 50'"
ALL = "0..$," * 4000 + "0"
FILES = {
    "sheet.csv": ",".join(map(str, range(100, 400, 7))) + ",,,\n",
    "digits.1D": "1" * 200_000 + "x",
    "rows.sym": "Stim#1[[0..$]]\n" * 200,
    "blank.1D": "\n" * 100_000 + "1\n2\n",
    "long.1D": '# NRowFull = "9999999"\n' + "1 " * 10,
    "list.1D": '# GoodList = "9999999@0..9999999"\n1\n',
    "square.1D": "240@1\n" * 240,
}
CASES = {
    "regressors": ("3dDeconvolve -nodata 99 -num_stimts 999999999", "up to 10000"),
    "time points": ("3dDeconvolve -nodata 999999999 2", "up to 1000000"),
    "values": ("3dDeconvolve -nodata 1000000 2 -polort 99", "50000000 values"),
    "polort": ("3dDeconvolve -nodata 240 2 -polort 999999999", "up to 100"),
    "powers": ("3dDeconvolve -nodata 1000 2 -polort 100 -nolegendre", "overflow"),
    "lags": (f"{ONE} -stim_file 1 '1D: 1' -stim_maxlag 1 999999", "cannot fit"),
    "nptr": (f"{ONE} -stim_file 1 '1D: 1' -stim_nptr 1 999999", "50000000 values"),
    "repeats": (f"{ONE} -stim_file 1 '1D: 999999999@0'", "limit is 10000000"),
    "events": (f"{ONE} -stim_times 1 '1D: 9999999@1' GAM", "limit is 100000"),
    "fillers": ("1dMarry '1D: 300000@* 1' '1D: 300000@* 1'", "limit is 100000"),
    "trials": (f"{ONE} -stim_times_IM 1 '1D: 9999@1' 'TENT(0,9,999)'", "cannot fit"),
    "bases": (f"{TIMED} 'TENT(0,10,9999)'", "2 to 1000"),
    "duration": (f"{TIMED} 'SPMG1(1e9)'", "exceed 10000"),
    "depth": (f"{TIMED} 'EXPR(0,9) {'(' * 5000}t{')' * 5000}'", "50 levels"),
    "indices": (f"{TIMED} 'SIN(0,9,99)' -gltsym 'SYM: Stim#1[[{ALL}]]'", "10000 indices"),
    "symbolic rows": (f"{TIMED} 'SIN(0,9,99)' -gltsym rows.sym", "10000 rows"),
    "numeric rows": (f"{TIMED} GAM -glt 999999 '1D: 0 0 1'", "up to 10000"),
    "weight": (f"{TIMED} GAM -gltsym 'SYM: {'1' * 100_000}'", "nothing is named"),
    "censoring": (f"{TIMED} GAM -CENSORTR 0..999999999", "Censor less"),
    "picture": (f"{TIMED} GAM -xjpeg x -DAFNI_XJPEG_IMXY=99999x99999", "limits are"),
    "selector": (f"{ONE} -stim_file 1 'square.1D[{ALL},{ALL}]'", "1000000 items"),
    "selectors": (f"{ONE} -stim_file 1 'square.1D[{ALL}]{{{ALL}}}'", "10000000 repeats"),
    "empty cells": (f"{ONE} -stim_times 1 sheet.csv GAM", "is not a time"),
    "digits": (f"{ONE} -stim_file 1 digits.1D", "is not a number"),
    "blank lines": ("3dREMLfit -matrix blank.1D -input x -Rbuck r", "no header"),
    "matrix rows": ("3dREMLfit -matrix long.1D -input x -Rbuck r", "NRowFull"),
    "matrix list": ("3dREMLfit -matrix list.1D -input x -Rbuck r", "GoodList"),
    "method K": ("3dInvFMRI -data \"1D: 40000@1'\" -map '1D: 1' -method K", "limit is 10000"),
    "data on their side": (
        '3dBrainSync -inset1 "1D: 0 40000@1\'" -inset2 "1D: 0 40000@1\'" -Qprefix q',
        "two for each time point",
    ),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    folder = tmp_path_factory.mktemp("limits")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    done = subprocess.run(
        [sys.executable, "-c", RUNNER],
        input=json.dumps([command for command, _ in CASES.values()]),
        cwd=folder,
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        preexec_fn=cap,
    )
    found = dict(zip(CASES, map(json.loads, done.stdout.splitlines()), strict=False))
    assert done.returncode == 0, (list(CASES)[len(found)], done.stderr[-2000:])
    return found


@pytest.mark.parametrize("case", CASES)
def test_past_a_limit(outcomes, case):
    code, err = outcomes[case]
    assert code in (64, 65), err
    assert CASES[case][1] in err
