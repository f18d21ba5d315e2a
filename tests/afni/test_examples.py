"""The forms of the examples in AFNI's notes on 3dDeconvolve and its help for 3dInvFMRI."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from bidsapp.afni.flags import flag_table
from bidsapp.afni.main import PROGRAMS, program_help

MODELS = {
    "GAM": 1,
    "GAM(10,2)": 1,
    "SPMG2": 2,
    "TENT(3,30,3)": 3,
    "CSPLIN(1,30,4)": 4,
    "SIN(1,30,2)": 2,
    "POLY(1,30,3)": 3,
    "BLOCK(20,1)": 1,
    "EXPR(0,35) sin(PI*x) sin(2*PI*x) sin(3*PI*x)": 3,
}


@pytest.mark.parametrize(("model", "size"), MODELS.items())
def test_only_the_matrix_goes_down_a_pipe(afni, model, size):
    out = afni(
        "3dDeconvolve -nodata 200 1.0 -num_stimts 1 -polort -1 -xjpeg x.jpg -local_times "
        f"-x1D stdout: -stim_times 1 '1D: 10 60 110 170' '{model}'"
    ).out
    matrix = np.loadtxt(out.splitlines(), ndmin=2)
    assert matrix.shape == (200, size)
    assert matrix[10:60].any(axis=0).all()
    np.testing.assert_allclose(matrix[60:110], matrix[110:160])
    assert Path("x.jpg").exists()


def test_bare_prefixes_and_the_synthesis_examples(afni):
    for number, name in enumerate(("ethel", "lucy", "ricky"), 1):
        Path(f"run{number}.nii.gz").rename(f"{name}.nii.gz")
    afni(
        "3dDeconvolve -input ethel+orig lucy+orig ricky+orig -num_stimts 2 "
        "-stim_times 1 face.1D 'BLOCK(1,1)' -stim_label 1 Face "
        "-stim_times 2 house.1D 'BLOCK(1,1)' -stim_label 2 House "
        "-gltsym 'SYM: Face \\ House' -glt_label 1 'On+Off' -cbucket fred -x1D fred.x1D -fitts f"
    )
    assert "On+Off_GLT#1_Coef" in afni.labels("Decon+orig")
    command = "3dSynthesize -cbucket fred+orig -matrix fred.x1D -select baseline"
    afni(f"{command} -prefix fred_baseline")
    afni(f"{command} Face prefix fred_Face")
    Path("fred.x1D").rename("fred.xmat.1D")
    afni(f"{command} House prefix fred_House")
    base, face, house = (afni.load(f"fred_{n}.nii.gz") for n in ("baseline", "Face", "House"))
    np.testing.assert_allclose(face + house - base, afni.load("f.nii.gz"), atol=1e-4)


@pytest.mark.parametrize("method", "KC")
def test_training_on_three_runs_and_decoding_the_fourth(afni, method):
    rng = np.random.default_rng(0)
    courses = ndimage.gaussian_filter1d(rng.normal(size=(432, 2)), 3, axis=0)
    np.savetxt("hrf_complex.1D", courses[:, 0])
    np.savetxt("hrf_simple.1D", courses[:, 1])
    data = 100 + 3 * rng.normal(size=(8, 8, 8, 2)) @ courses.T + rng.normal(size=(8, 8, 8, 432))
    nb.save(nb.Nifti1Image(data, np.eye(4)), "rall_vr.nii")
    nb.save(nb.Nifti1Image(np.ones((8, 8, 8)), np.eye(4)), "STmask300c.nii")
    afni(
        "3dDeconvolve -x1D xout.1D -input rall_vr+orig'[0..323]' -num_stimts 2 "
        "-stim_file 1 hrf_complex.1D -stim_label 1 Complex "
        "-stim_file 2 hrf_simple.1D -stim_label 2 Simple "
        "-concat '1D:0,108,216' -full_first -fout -tout -bucket func -cbucket cbuc"
    )
    afni(
        "3dInvFMRI -mask STmask300c+orig -data rall_vr+orig'[324..431]' -map cbuc+orig'[6..7]' "
        f"-polort 1 -alpha 0.01 -median5 -method {method} -out ii.1D"
    )
    assert np.diag(np.corrcoef(afni.load("ii.1D").T, courses[324:].T), 2).min() > 0.85


@pytest.mark.parametrize("program", PROGRAMS)
def test_help_loads_no_numerics_and_the_manual_has_every_flag(program):
    code = (
        f"import sys; from bidsapp.afni.main import main; main(['{program}', '-help']); "
        "assert 'numpy' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert f"Usage: boldalign-afni {program}" in done.stdout
    manual = (Path(__file__).parents[2] / "docs" / "afni.md").read_text()
    flags = {flag for flag, _ in flag_table(program_help(program)).values() if flag}
    assert {
        flag for flag in flags if f"`{flag}`" not in manual and f"`{flag} " not in manual
    } == set()


def test_unknown_program(afni):
    assert "did you mean '3dDeconvolve'" in afni.refused("3ddeconvolve -help")
    assert "3dInvFMRI" in afni("-help").out
