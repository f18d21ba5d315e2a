"""Series, curves, single trials and saved fits."""

import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from tests.studies import (
    EVENTS,
    only,
    read_image,
    read_sidecar,
    read_table,
    spm_response,
    validation_errors,
    write_table,
)

TIMES = 2.0 * np.arange(80)


def test_series_add_up_and_the_sub_model_is_the_planted_signal(study, boldalign):
    values = study.add_run()
    study.add_run("sub-01_task-x_run-2", count=76)
    parts = ["--synthesize", "faces=face", "--synthesize", "rest=baseline house"]
    boldalign(*study.command(), "--save", "fitted", "residuals", *parts, "--dummy-scans", 2)
    fitted, residuals, faces, rest = (
        read_image(only(study.out, f"*run-1*_desc-{desc}_bold.nii.gz"))
        for desc in ("fitted", "residuals", "faces", "rest")
    )
    scaled = 100 * values[..., 2:] / values[..., 2:].mean(axis=-1, keepdims=True)
    np.testing.assert_allclose(fitted + residuals, scaled, atol=1e-3)
    np.testing.assert_allclose(faces + rest, fitted, atol=1e-3)
    planted = 2 * sum(spm_response(TIMES[2:], t, d) for t, d, x in EVENTS if x == "face")
    np.testing.assert_allclose(faces[1, 1, 1], planted, atol=0.03)
    assert read_sidecar(only(study.out, "*run-2*faces_bold.nii.gz"))["StartTime"] == 4


@pytest.mark.parametrize("fill", ["model", "zero", "nbhr", "none"])
def test_censored_volumes_are_filled_as_asked_within_their_run(study, boldalign, fill):
    values = study.add_run()
    study.add_run("sub-01_task-x_run-2")
    boldalign(*study.command(), "--save", "fitted", "--censor", "1:8,1:79", "--cenfill", fill)
    fitted = read_image(only(study.out, "*run-1*fitted_bold.nii.gz"))[0, 0, 0]
    if fill == "none":
        assert len(fitted) == 78
    else:
        expected = {
            "model": values[0, 0, 0, [8, 79]] / 10,
            "zero": [0, 0],
            "nbhr": [(fitted[7] + fitted[9]) / 2, fitted[78]],
        }
        np.testing.assert_allclose(fitted[[8, 79]], expected[fill], atol=0.05)


@pytest.mark.slow
def test_a_deconvolved_curve_has_the_planted_shape_and_honest_errors(study, boldalign):
    onsets = np.sort(np.random.default_rng(0).choice(270, 40, replace=False)) * 2.0
    study.add_run(
        events=[(t, 1.0, "face") for t in onsets], effects={"face": 5}, count=300, noise=0.3
    )
    boldalign(*study.command(), "--hrf", "TENT(0,30,16)", "--save", "curves", "--curve-step", 2)
    path = only(study.out, "*stat-effect_response.nii.gz")
    curve, error = read_image(path), read_image(only(study.out, "*stat-stderr_response.nii.gz"))
    assert nb.load(path).header.get_zooms()[3] == 2
    deviations = (curve - 5 * spm_response(2.0 * np.arange(16), 0, 1)) / error
    assert 0.93 < (np.abs(deviations) < 1.97).mean() < 0.97


def test_single_trials(study, boldalign):
    heights = [1.0, 4.0, 2.5, 7.0, 3.0, 0.5]
    study.add_run(
        events=[(t, d, i) for i, (t, d, _) in enumerate(EVENTS)], effects=dict(enumerate(heights))
    )
    write_table(
        study.events(), ["onset", "duration", "trial_type"], [*EVENTS, (157.999, 0, "face")]
    )
    boldalign(
        *study.command(), "--single-trials", "im", "lss", "--confounds", "none", "--censor", 79
    )
    trials = read_table(only(study.out, "*desc-im_trials.tsv"))
    assert trials["condition"] == ["face"] * 4 + ["house"] * 3
    assert trials["estimated"].tolist() == [1, 1, 1, 0, 1, 1, 1]
    expected = [1.0, 2.5, 3.0, np.nan, 4.0, 7.0, 0.5]
    im, lss = (
        read_image(only(study.out, f"*effect_desc-{x}_betaseries.nii.gz")) for x in ("im", "lss")
    )
    np.testing.assert_allclose(im.mean(axis=(0, 1, 2)), expected, atol=0.01)
    assert np.isnan(lss[..., 3]).all()
    assert np.corrcoef(np.delete(lss[0, 0, 0], 3), np.delete(expected, 3))[0, 1] > 0.95


@pytest.mark.slow
def test_a_runs_trials_do_not_depend_on_another_run(study, boldalign):
    study.add_run(noise=1.0)
    found = []
    for noise in (1.0, 3.0):
        study.add_run("sub-01_task-x_run-2", noise=noise)
        flags = "--single-trials", "im", "lss", "im-concat", "lss-concat"
        assert "depends on the other runs" in boldalign(*study.command(), *flags).err
        first = read_table(only(study.out, "*desc-lss_trials.tsv"))["run"] == 1
        found.append({x: read_image(x)[..., first] for x in study.out.rglob("*betaseries.nii.gz")})
    assert len(found[0]) == 6
    for path, before in found[0].items():
        apart = "Concat" not in path.name
        assert np.array_equal(before, found[1][path]) == apart, path
        assert read_sidecar(path)["RunsEstimatedApart"] == apart


@pytest.mark.slow
def test_a_saved_fit_gives_new_contrasts_without_the_images(study, boldalign):
    study.add_run(noise=1.0)
    contrasts = ["--contrast", "d=face -house", "--contrast", r"f=face \ house"]
    boldalign(*study.command(), "--censor", "20..22", *contrasts)
    direct = [read_image(study.map("d", "z")), read_image(study.map("f", "F"))]
    shutil.rmtree(study.out)
    boldalign(*study.command(), "--censor", "20..22", "--save", "fit")
    study.bold().unlink()
    boldalign(*study.command(), "--reuse-fit", *contrasts, report=True)
    reused = [read_image(study.map("d", "z")), read_image(study.map("f", "F"))]
    np.testing.assert_allclose(reused, direct, rtol=1e-6)
    assert (
        "--noise spectral, not ols"
        in boldalign(*study.command(), "--reuse-fit", "--noise", "ols", code=64).err
    )
    fit = only(study.out, "*_fit.npz")
    fit.write_bytes(fit.read_bytes()[:2000])
    assert "damaged" in boldalign(*study.command(), "--reuse-fit", code=65).err


def test_a_fit_stored_in_format_1_still_opens(tmp_path, boldalign):
    stored = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "stored")
    boldalign(stored, tmp_path / "new", "participant", "--reuse-fit", "--contrast", "face")
    then, now = (
        only(x, "*contrast-face_stat-t_statmap.nii.gz") for x in (stored, tmp_path / "new")
    )
    np.testing.assert_allclose(read_image(now), read_image(then), rtol=1e-6)


@pytest.mark.slow
def test_every_output_is_valid_bids_with_a_sidecar(study, boldalign):
    for name in (
        "sub-01_ses-a_task-x_run-1",
        "sub-01_ses-b_task-x_run-1",
        "sub-02_ses-a_task-x_run-1",
        "sub-02_ses-a_task-x_run-2",
    ):
        study.add_run(name, noise=1.0)
    everything = ["fit", "coefficients", "fitted", "residuals", "curves", "noise"]
    flags = ["--stages", "glm", "decode", "--save", *everything, "--single-trials", "im"]
    boldalign(*study.command(), *flags, report=True)
    page = next(study.out.glob("sub-*.html")).read_text()
    assert "<th>Effective degrees of freedom" in page and "noise of successive volumes" in page
    boldalign(*study.command("group"), report=True)
    assert validation_errors(study.out) == []
    for path in (*study.out.glob("sub-*/**/*.*"), *study.out.glob("group/*")):
        assert path.name.endswith("_smdl.json") or read_sidecar(path)["Sources"], path


def test_a_condition_that_only_others_have_is_no_column_number(study, boldalign):
    numbered = [(onset, 6.0, str(1 + i % 3)) for i, (onset, *_) in enumerate(EVENTS)]
    study.add_run(events=numbered)
    study.add_run("sub-02_task-x_run-1", [x for x in numbered if x[2] != "3"])
    flags = "--participant-label", "02", "--synthesize", "three=3", "--curve-step", 1
    said = boldalign(*study.command(), *flags).err
    assert "these runs have no 3" in said and "--curve-step has no effect" in said
    assert not list(study.out.rglob("*desc-three*"))


@pytest.mark.slow
def test_trials_and_curves_that_the_design_cannot_give_are_nan(study, boldalign):
    twins = [(onset, 6.0, "twin") for onset, _, name in EVENTS if name == "face"]
    study.add_run(events=[*EVENTS, *twins, (157.6, 6.0, "house")], noise=1.0)
    flags = "--goforit", "--single-trials", "lss", "--save", "curves", "--onset-shift=-0.1"
    assert "barely show the lss trials 6," in boldalign(*study.command(), *flags).err
    table = read_table(only(study.out, "*_trials.tsv"))
    assert table["estimated"].tolist() == [0] * 3 + [1] * 4 + [0] * 3
    assert table["onset"][6] == 157.6
    for name, lost in (("face", True), ("house", False)):
        curve = read_image(only(study.out, f"*-{name}_stat-effect_response.nii.gz"))
        assert np.isnan(curve[..., 3]).all() == lost
