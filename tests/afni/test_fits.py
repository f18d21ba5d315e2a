"""Fits, their outputs and their guards, against plain least squares."""

import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nb
import numpy as np
import pytest
from scipy import linalg, stats

DATA = "3dDeconvolve -input all.nii.gz -concat '1D: 0 80 170'"
FACE = "-stim_times 1 face.1D GAM -stim_label 1 Face"
FIT = f"{DATA} -num_stimts 2 {FACE} -stim_times 2 house.1D GAM -stim_label 2 House"
EMPTY = f"{DATA} -num_stimts 2 {FACE} -stim_times 2 none.1D GAM -stim_label 2 House"
DIFF = "-gltsym 'SYM: Face -House' -glt_label 1 diff"


def squares(x, y):
    return ((y - x @ np.linalg.lstsq(x, y, rcond=1e-9)[0]) ** 2).sum(axis=0)


def save_like(name, values, like="all.nii.gz"):
    image = nb.load(like)
    nb.save(nb.Nifti1Image(values, image.affine, image.header), name)


def test_defaults_and_existing_outputs(afni):
    assert "voxel loop:" + "0123456789." * 5 + "\n" in afni(FIT).err
    before = Path("Decon.nii.gz").read_bytes()
    assert afni.load("Decon.xmat.1D").shape == (240, 8)
    assert afni.labels("Decon+orig") == ["Full_Fstat", "Face#0_Coef", "House#0_Coef"]
    assert "-overwrite" in afni.refused(f"{FIT} -tout")
    assert Path("Decon.nii.gz").read_bytes() == before
    afni(f"{FIT} -overwrite -jobs 2 -noFDR -nosvd")
    assert Path("Decon.nii.gz").read_bytes() == before
    assert afni(f"{FIT} -polort 2 -quiet -nobucket -nox1D -errts e").err == ""
    assert "float32" in afni(f"{FIT} -datum short -bucket short").err


def test_the_extension_holds_labels_and_statistic_codes(afni):
    afni(f"{FIT} -stim_label 2 'a<&>\"b' -tout -rout -vout -bucket s+tlrc")
    (extension,) = nb.load("s.nii.gz").header.extensions
    assert extension.get_code() == 4
    root = ElementTree.fromstring(extension.content.rstrip(b"\0"))
    assert root.get("NIfTI_nums") == "7,6,5,9,1,16"
    found = {item.get("atr_name"): item.text.strip() for item in root}
    assert found["BRICK_LABS"].startswith('"Full_MSE~Full_R^2~Full_Fstat~Face#0_Coef~')
    assert found["BRICK_STATSYM"].startswith('"none;Beta(1,116);Ftest(2,232);none;Ttest(232);')
    assert found["BRICK_STATAUX"].startswith("1 7 2 1 116 2 4 2 2 232 4 3 1 232 ")
    assert afni.labels("s+tlrc.HEAD[$]") == ['a<&>"b_R^2']
    mse = squares(afni.load("s.xmat.1D"), afni.load("all.nii.gz").T) / 232
    np.testing.assert_allclose(afni.load("s.nii.gz")[:, 0], mse, rtol=1e-5, atol=1e-12)


def test_censored_points_hold_the_data(afni):
    afni(f"{FIT} -CENSORTR 5..7 -fitts f -errts e")
    data, fitted, residual = (afni.load(f"{name}.nii.gz") for name in ("all", "f", "e"))
    np.testing.assert_array_equal(fitted[:, 5:8], data[:, 5:8])
    assert not residual[:, 5:8].any()
    np.testing.assert_allclose(fitted + residual, data, atol=1e-4)
    assert nb.load("e.nii.gz").header.get_zooms()[3] == 2


def test_curves_of_lagged_and_modulated_stimuli(afni):
    afni(
        f"{DATA} -num_stimts 2 -stim_file 1 ear.1D -stim_minlag 1 1 -stim_maxlag 1 3 -tout "
        "-stim_times_AM2 2 married.1D 'TENT(-2,10,4)' -TR_times 1 "
        "-iresp 1 i1 -sresp 1 s1 -iresp 2 i2"
    )
    bucket = afni.load("Decon.nii.gz")
    effects, t = bucket[:, 1::2], bucket[:, 2::2]
    np.testing.assert_array_equal(afni.load("i1.nii.gz"), effects[:, :3])
    np.testing.assert_allclose(afni.load("s1.nii.gz") * t[:, :3], effects[:, :3], atol=1e-5)
    np.testing.assert_allclose(afni.load("i2.nii.gz")[:, ::4], effects[:, 3:7], atol=1e-6)
    headers = [nb.load(name).header for name in ("i1.nii.gz", "i2.nii.gz")]
    assert [(h["dim"][4], h["pixdim"][4], h["toffset"]) for h in headers] == [
        (3, 2, 2),
        (13, 1, -2),
    ]


def test_goforit_counts(afni):
    assert "-GOFORIT 5" in afni.refused(f"{EMPTY} -GOFORIT 4")
    assert "!! Column 7 [House#0] is all zeros" in Path("3dDeconvolve.err").read_text()
    assert not Path("Decon.nii.gz").exists()
    assert "-GOFORIT 2" in afni.refused(f"{EMPTY} -nocond")
    for consent in ("-GOFORIT 5", "-GOFORIT", "-allzero_OK", "-DAFNI_3dDeconvolve_GOFORIT=YES"):
        assert "is not estimable" in afni(f"{EMPTY} {DIFF} {consent} -fout -overwrite").err
        assert not afni.bricks("Decon.nii.gz")["House_Fstat"].any()


def test_nosvd_removes_zero_files_and_refuses_singular_matrices(afni):
    afni(f"{DATA} -num_stimts 2 {FACE} -stim_file 2 '1D: 240@0' -nosvd -GOFORIT 1")
    assert afni.labels("Decon+orig") == ["Full_Fstat", "Face#0_Coef"]
    assert "singular" in afni.refused(f"{EMPTY} -nosvd -GOFORIT -overwrite")


def test_partial_f_under_collinearity_is_that_of_the_reduced_model(afni):
    twin = "-stim_times 2 face.1D 'TENT(0,8,3)' -stim_times 3 face.1D 'TENT(0,4,2)'"
    afni(f"{DATA} -num_stimts 3 {FACE} {twin} -GOFORIT -fout -mask mask.nii.gz")
    inside = afni.load("mask.nii.gz")[:, 0] != 0
    x, y = afni.load("Decon.xmat.1D"), afni.load("all.nii.gz")[inside].T
    assert np.linalg.matrix_rank(x) < 12
    bricks = afni.bricks("Decon.nii.gz")
    for name, at in {"Full": range(6, 12), "Stim#2": range(7, 10), "Stim#3": range(10, 12)}.items():
        gain = squares(np.delete(x, at, axis=1), y) - squares(x, y)
        want = gain / len(at) / (squares(x, y) / 228)
        np.testing.assert_allclose(bricks[f"{name}_Fstat"][inside], want, rtol=1e-3, atol=1e-4)


def test_constant_broken_and_noiseless_voxels(afni):
    values = nb.load("all.nii.gz").get_fdata(dtype=np.float32)
    values[0, 0, 0], values[0, 0, 1, 9] = 7.0, np.nan
    values[0, 0, 2] = 100 + 4 * np.loadtxt("ear.1D")
    save_like("odd.nii", values)
    flags = "-num_stimts 1 -stim_file 1 ear.1D -tout -bout -errts e"
    assert "1 voxels have values that are not" in afni(f"3dDeconvolve -input odd.nii {flags}").err
    want = [[0, 7, 0, 0, 0, 0, 0], [0] * 7, [1000, 100, 1000, 0, 0, 4, 1000]]
    np.testing.assert_allclose(afni.load("Decon.nii.gz")[:3], want, atol=1e-3)
    assert not afni.load("e.nii.gz")[1].any()


def test_automask(afni):
    values = nb.load("all.nii.gz").get_fdata(dtype=np.float32)
    values[:] = values[3, 3, 2]
    values[:2] *= 0.01
    save_like("head.nii", values)
    afni("3dDeconvolve -input head.nii -automask -bout")
    used = nb.load("Decon.nii.gz").get_fdata().any(axis=3)
    assert used[2:].all()
    assert not used[:2].any()


def test_input1d_prints_the_regression_of_one_series(afni):
    x = np.loadtxt("hrf_face.1D")
    y = 10 + 0.3 * x + np.random.default_rng(0).normal(size=240)
    np.savetxt("y.1D", y)
    flags = "-polort 0 -num_stimts 1 -stim_file 1 hrf_face.1D -fitts f -bucket b"
    out = afni(f"3dDeconvolve -input1D y.1D {flags} -gltsym 'SYM: 2*Stim#1'").out
    line = stats.linregress(x, y)
    numbers = re.search(r"h\[ 0\] coef =(.*) h\[ 0\] t-st =(.*) p-value  =(.*)", out).groups()
    want = [line.slope, line.slope / line.stderr, line.pvalue]
    np.testing.assert_allclose(np.array(numbers, dtype=float), want, rtol=1e-3)
    assert f"R^2 = {line.rvalue**2:10.4f}" in out
    assert f"LC[0] coef = {2 * line.slope:10.4f}" in out
    np.testing.assert_allclose(np.loadtxt("b.1D"), [line.intercept, line.slope], rtol=1e-5)
    np.testing.assert_allclose(np.loadtxt("f.1D"), line.intercept + line.slope * x, rtol=1e-5)


@pytest.mark.slow
def test_printed_p_values_are_calibrated(afni):
    rng, found = np.random.default_rng(1), []
    for _ in range(100):
        series = " ".join(f"{value:.4f}" for value in rng.normal(size=12))
        flags = "-num_stimts 1 -stim_times 1 '1D: 0 5' 'TENT(0,2,2)' -nox1D -nocond"
        out = afni(f"3dDeconvolve -input1D '1D: {series}' {flags}").out
        found.append(re.findall(r"p-value  = *(\S+)", out))
    for column in np.array(found, dtype=float).T:
        assert stats.kstest(column, "uniform").pvalue > 0.001


def test_text_datasets_give_text(afni):
    np.savetxt("columns.1D", afni.load("all.nii.gz")[100:103].T)
    afni(f"{FIT} -tout")
    afni(FIT.replace("all.nii.gz", '"columns.1D\'" -TR_1D 2') + " -tout -bucket text")
    np.testing.assert_allclose(afni.load("text.1D"), afni.load("Decon.nii.gz")[100:103], rtol=1e-5)
    assert afni.labels("text.1D[Face#0_Tstat]") == ["Face#0_Tstat"]


def test_xrestore_appends_what_a_whole_fit_would_give(afni, monkeypatch):
    model = f"{DATA} -num_stimts 2 {FACE} -stim_file 2 wax.1D -stim_label 2 Wax -stim_minlag 2 2"
    model += " -stim_maxlag 2 4 -CENSORTR 2:9 -mask mask.nii.gz -fout -tout"
    test = "-gltsym 'SYM: Face -Wax[[3..4]]' -glt_label 1 d"
    afni(f"{model} {test} -bucket whole")
    afni(f"{model} -xsave -bucket out/first")
    monkeypatch.chdir("out")
    err = afni(f"3dDeconvolve -xrestore first.xsave {test} -fout -tout -polort 5").err
    assert "no effect: -polort" in err
    np.testing.assert_allclose(afni.load("first.nii.gz"), afni.load("../whole.nii.gz"), atol=1e-5)
    first, whole = (nb.load(name).header for name in ("first.nii.gz", "../whole.nii.gz"))
    assert first.extensions == whole.extensions
    for _ in range(2):
        afni(f"3dDeconvolve -xrestore first.xsave {test} -bucket more")
    assert afni.labels("more+orig") == ["d_GLT#0_Coef", "d_GLT#1_Coef"] * 2


def test_xrestore_refuses_what_it_cannot_trust(afni):
    afni(f"{FIT} -xsave")
    command, saved = f"3dDeconvolve -xrestore Decon.xsave {DIFF}", Path("Decon.xsave")
    save_like("all.nii.gz", 2 * nb.load("all.nii.gz").get_fdata(dtype=np.float32))
    assert "changed" in afni.refused(command)
    Path("all.nii.gz").unlink()
    assert "needs its input" in afni.refused(command)
    content = json.loads(saved.read_text())
    for change, message in (({"version": 2}, "Upgrade"), ({"names": []}, "damaged")):
        saved.write_text(json.dumps(content | change))
        assert message in afni.refused(command)
    saved.write_text("<matrix ni_form=binary>")
    assert "not saved by" in afni.refused(command)


@pytest.mark.slow
def test_reml_outputs_against_dense_algebra(afni):
    afni(f"{FIT} -CENSORTR 30..32 -mask mask.nii.gz -cbucket c -fitts f -errts e -x1D_stop")
    script = Path("Decon.REML_cmd").read_text()
    afni(script.removeprefix("boldalign-afni").replace("$*", "-gltsym 'SYM: Face' again"))
    noise, bucket = afni.bricks("Decon_REMLvar.nii.gz"), afni.bricks("Decon_REML.nii.gz")
    np.testing.assert_allclose(bucket["again_Fstat"], bucket["Face_Fstat"], rtol=1e-5)
    voxel, x = noise["lam"].argmax(), afni.load("Decon.xmat.1D")
    times = np.delete(np.arange(240), [30, 31, 32])
    y = afni.load("all.nii.gz")[voxel, times]
    clock = times + 1000 * np.searchsorted([80, 170], times, side="right")
    lags = np.abs(clock[:, None] - clock)
    later = noise["lam"][voxel] * noise["a"][voxel] ** np.maximum(lags - 1, 0)
    lower = np.linalg.cholesky(np.where(lags == 0, 1, later * (lags < 500)))
    wx, wy = (linalg.solve_triangular(lower, v, lower=True) for v in (x, y))
    beta = np.linalg.lstsq(wx, wy)[0]
    white = wy - wx @ beta
    total = white @ white
    determinants = np.linalg.slogdet(wx.T @ wx)[1] + 2 * np.log(np.diag(lower)).sum()
    products = np.outer(white, white) / total
    box = sum(products[lags == k].sum() ** 2 / 2 / (lags == k).sum() for k in range(1, 19))
    got = [noise[name][voxel] for name in ("StDev", "-LogLik", "LjungBox")]
    want = [(total / 229) ** 0.5, 229 * np.log(total) + determinants, 237 * 239 * box]
    np.testing.assert_allclose(got, want, rtol=1e-4)
    np.testing.assert_allclose(afni.load("c_REML.nii.gz")[voxel], beta, atol=1e-4)
    np.testing.assert_allclose(afni.load("f_REML.nii.gz")[voxel, times], x @ beta, atol=1e-4)
    np.testing.assert_allclose(afni.load("e_REML.nii.gz")[voxel, times], y - x @ beta, atol=1e-4)


def test_reml_does_not_count_zero_columns(afni):
    afni(f"{EMPTY} -x1D zero -x1D_stop")
    afni(f"{DATA} -num_stimts 1 {FACE} -x1D one -x1D_stop")
    reml = "3dREMLfit -input 'run1.nii.gz run2.nii.gz run3.nii.gz' -matrix"
    assert "-GOFORIT" in afni.refused(f"{reml} zero.xmat.1D -Rbuck zero")
    afni(f"{reml} zero.xmat.1D -Rbuck zero -GOFORIT")
    afni(f"{reml} one.xmat.1D -Rbuck one")
    np.testing.assert_allclose(afni.load("zero.nii.gz")[:, :3], afni.load("one.nii.gz"), atol=1e-4)
    assert "is for 240" in afni.refused("3dREMLfit -input run1.nii.gz -matrix one.xmat.1D -Rvar v")


def test_reml_reads_afnis_own_matrix(afni):
    shutil.copy(afni.reference / "expected" / "glt-lags" / "X.xmat.1D", ".")
    afni("3dREMLfit -matrix X.xmat.1D -input all.nii.gz -Rbuck r -fout -tout")
    want = [label.replace("_GLT", "") for label in afni.cases["glt-lags"]["labels"]]
    assert afni.labels("r+orig") == want


@pytest.mark.slow
def test_synthesized_parts_add_up_to_the_fit(afni):
    model = f"{FIT} -stim_label 2 Face2 -ortvec motion.1D mot -CENSORTR 3"
    afni(f"{model} -cbucket c -fitts f -x1D_uncensored U")

    def part(words, matrix="U.xmat.1D"):
        afni(f"3dSynthesize -cbucket c+orig -matrix {matrix} -select {words} -overwrite")
        return afni.load("Synthesize.nii.gz")

    whole = part("all")
    np.testing.assert_allclose(whole[:, 4:], afni.load("f.nii.gz")[:, 4:], atol=1e-4)
    np.testing.assert_allclose(part("polort") + part("allstim"), whole, atol=1e-4)
    np.testing.assert_allclose(part("baseline") + part("6..7"), whole, atol=1e-4)
    np.testing.assert_array_equal(part("Face"), part("allfunc"))
    np.testing.assert_array_equal(part("Face#"), part("6"))
    np.savetxt("raw.1D", afni.load("U.xmat.1D"))
    np.testing.assert_array_equal(part("all -TR 2", "raw.1D"), whole)
    command = "3dSynthesize -cbucket c+orig -prefix p -matrix"
    assert afni(f"{command} U.xmat.1D -select mot -dry").out.startswith("8: mot[0]#0\n9: ")
    assert "no header" in afni.refused(f"{command} raw.1D -select baseline")
    assert "'Cat'" in afni.refused(f"{command} U.xmat.1D -select Cat")
    assert "3 columns" in afni.refused(f"{command} motion.1D -select all")


def test_a_label_with_a_space_can_be_synthesized(afni):
    afni(f"{FIT} -stim_label 2 'big house' -cbucket c")
    command = "3dSynthesize -cbucket c+orig -matrix Decon.xmat.1D -select 'big house' -dry"
    assert (afni(command).out, afni(command).err) == ("7: big_house#0\n", "")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-fir5 -median5", "together"),
        ("-method Q", "C, K"),
        ("-alpha -1", "from 0"),
        ("-mapwt run1.nii.gz", "80 sub-bricks"),
        ("-mask keep.1D", "different grids"),
        ("-out face.1D", "-overwrite"),
    ],
)
def test_invfmri_refusals(afni, flags, message):
    assert message in afni.refused(f"3dInvFMRI -data run3.nii.gz -map maps.nii.gz {flags}")


def test_invfmri_weights_method_c_and_prints_by_default(afni):
    command = "3dInvFMRI -input run3.nii.gz -map maps.nii.gz -polort -1 -mapwt weights.nii.gz"
    y, a, w = (afni.load(f"{name}.nii.gz") for name in ("run3", "maps", "weights"))
    want = np.linalg.lstsq(a * w**0.5, y * w**0.5)[0].T
    np.testing.assert_allclose(np.loadtxt(afni(command).out.splitlines()), want, rtol=1e-5)


STIMULUS = "-num_stimts 1 -stim_times 1 face.1D GAM"


@pytest.mark.parametrize(
    "inputs", ["run1.nii.gz run2.nii.gz 'run3.nii.gz[4..$]'", "'run?.nii.gz[4..$]'"]
)
def test_the_last_inputs_selector_is_for_all(afni, inputs):
    each = " ".join(f"'run{i}.nii.gz[4..$]'" for i in "123")
    afni(f"3dDeconvolve -input {each} {STIMULUS} -cbucket each -nobucket")
    afni(f"3dDeconvolve -input {inputs} {STIMULUS} -cbucket once -nobucket")
    np.testing.assert_array_equal(afni.load("once.nii.gz"), afni.load("each.nii.gz"))


def test_runs_that_contradict_the_matrix_are_warned_of(afni):
    first, second = "'run1.nii.gz[0..59]'", "'run2.nii.gz[0..49]'"
    afni(f"3dDeconvolve -input {first} {second} -x1D X.xmat.1D -x1D_stop")
    said = afni(f"3dREMLfit -matrix X.xmat.1D -input {second} {first} -Rbeta b").err
    assert "Check their order" in said


def test_one_series_is_synthesised_from_its_own_coefficients(afni):
    afni("3dDeconvolve -input1D '1D: 1 3 2 6 4 7' -polort 1 -cbucket c -fitts f -x1D X.xmat.1D")
    afni("3dSynthesize -cbucket c.1D -matrix X.xmat.1D -select all -prefix s")
    np.testing.assert_allclose(np.loadtxt("s.1D"), np.loadtxt("f.1D"), rtol=1e-4)
