"""Past each stated limit comes a refusal, within a cap on memory and processor time."""

import gzip
import resource
import subprocess
import sys

import nibabel as nb
import pytest

from tests.studies import write_table

pytestmark = pytest.mark.slow


def capped(*words):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    command = [sys.executable, "-m", "bidsapp", *map(str, words), "--no-report", "--nprocs", "1"]
    result = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap)
    assert result.returncode in (64, 65) and "Traceback" not in result.stderr, result.stderr
    return result.stderr


@pytest.mark.parametrize(
    ("shape", "words"),
    [((30000, 30000, 30000, 9), "the limits are"), ((600, 600, 600, 30000), "is truncated")],
)
def test_a_header_that_promises_too_much(study, shape, words):
    study.add_run()
    header = nb.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_offset(352)
    study.bold().write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    study.confounds().unlink()
    assert words in capped(*study.command())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--hrf", "TENT(0,10,9999)"], "2 to 1000"),
        (["--hrf", "EXPR(0,9) " + "(" * 5000 + "t" + ")" * 5000], "50 levels"),
        (["--polort", "999999999"], "-1 to 100"),
        (["--contrast", "a=face[0..999999999]"], "indices 0..0"),
        (["--smoothing", "1e9"], "at most 100"),
        (["--save", "curves", "--curve-step", "1e-9"], "longer"),
    ],
)
def test_flags_past_their_limits(study, flags, words):
    study.add_run()
    assert words in capped(*study.command(), *flags)


def test_too_many_regressors(study):
    study.add_run()
    write_table(
        study.events(),
        ["onset", "duration", "trial_type"],
        [(i % 100, 1, i) for i in range(20_000)],
    )
    assert "limit is 10000" in capped(*study.command(), "--hrf", "TENT(0,10,1000)")
