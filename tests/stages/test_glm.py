"""The glm stage through the command line, against planted effects."""

import nibabel as nb
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from tests.studies import (
    EVENTS,
    MOTION,
    SHAPE,
    SPACE,
    only,
    read_image,
    read_sidecar,
    read_table,
    write_image,
    write_table,
)

STEM = f"sub-01_task-x_{SPACE}"


def design_of(study):
    return read_table(only(study.out, "sub-01*_design.tsv"))


@pytest.mark.slow
def test_default_run_writes_these_files_with_the_planted_effects(study, boldalign):
    study.add_run("sub-01_task-x_run-1")
    study.add_run("sub-01_task-x_run-2", count=75)
    boldalign(*study.command())
    names = [
        *(
            f"contrast-{x}_stat-{stat}_statmap"
            for x in ("face", "house")
            for stat in ("effect", "variance", "t", "z", "p")
        ),
        *("stat-F_statmap", "stat-rsquared_statmap", "desc-brain_mask"),
    ]
    expected = {f"{STEM}_{name}{end}" for name in names for end in (".nii.gz", ".json")}
    expected |= {f"{STEM}_design.tsv", f"{STEM}_design.json", f"{STEM}_smdl.json"}
    assert {path.name for path in (study.out / "sub-01" / "func").iterdir()} == expected
    assert [study.effect("face"), study.effect("house")] == pytest.approx([2, 1], abs=0.005)
    sidecar = read_sidecar(study.map("face", "t"))
    residual = read_sidecar(only(study.out, "*_design.tsv"))["DegreesOfFreedom"]
    assert sidecar["DegreesOfFreedom"] < residual == 155 - 2 - 2 * (3 + 6)
    assert sidecar["Parameters"]["noise"] == "spectral"
    assert "bids:raw:sub-01/func/sub-01_task-x_run-2_events.tsv" in sidecar["Sources"]


@pytest.mark.parametrize("noise", ["spectral", "arma"])
def test_p_follows_from_the_stated_degrees_of_freedom(study, boldalign, noise):
    study.add_run(noise=3.0)
    flags = ["--noise", noise, "--contrast", "face", "--contrast", r"both=face \ house"]
    said = boldalign(*study.command(), *flags).err
    assert ("--noise spectral allows for this" in said) == (noise == "arma")
    t, f = study.map("face", "t"), study.map("both", "F")
    expected = {
        "face": 2 * stats.t.sf(np.abs(read_image(t)), read_sidecar(t)["DegreesOfFreedom"]),
        "both": stats.f.sf(read_image(f), *read_sidecar(f)["DegreesOfFreedom"]),
    }
    for name, p in expected.items():
        np.testing.assert_allclose(read_image(study.map(name, "p")), p, rtol=1e-4)
    assert nb.load(t).header.get_intent()[1] == (read_sidecar(t)["DegreesOfFreedom"],)
    assert ("DegreesOfFreedomEffective" in read_sidecar(t)) == (noise == "spectral")


def test_maps_equal_statsmodels_on_the_written_design(study, boldalign):
    values = study.add_run(noise=1.0)
    contrasts = ["--contrast", "diff=face -house", "--contrast", r"both=face \ house"]
    boldalign(*study.command(), "--noise", "ols", "--censor", "3", "1:40..42", *contrasts)
    keep = ~np.isin(np.arange(80), [3, 40, 41, 42])
    matrix, y = np.column_stack(list(design_of(study).values()))[keep], values[2, 3, 1][keep]
    peer, rows = sm.OLS(100 * y / y.mean(), matrix).fit(), np.eye(matrix.shape[1])[:2]
    t, f = peer.t_test(rows[0] - rows[1]), peer.f_test(rows)
    expected = {
        ("diff", "effect"): t.effect.item(),
        ("diff", "variance"): t.sd.item() ** 2,
        ("diff", "t"): t.tvalue.item(),
        ("diff", "p"): t.pvalue,
        ("both", "F"): f.fvalue,
        ("both", "p"): f.pvalue,
        ("both", "rsquared"): 1 - peer.ssr / sm.OLS(100 * y / y.mean(), matrix[:, 2:]).fit().ssr,
    }
    for (name, stat), value in expected.items():
        assert read_image(study.map(name, stat))[2, 3, 1] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("hrf", ["glover", "spm + derivative", "GAM", "BLOCK(6,1)", "dmUBLOCK"])
def test_other_responses_find_the_effect(study, boldalign, hrf):
    study.add_run(noise=0.3)
    boldalign(*study.command(), "--hrf", hrf, "--confounds", "none")
    assert study.effect("face") > study.effect("house") > 0


def test_each_condition_has_its_own_response(study, boldalign):
    study.add_run()
    boldalign(*study.command(), "--hrf", "house=TENT(0,20,5)", "--hrf", "spm + derivative")
    assert list(design_of(study))[:7] == ["face[0]", "face[1]", *(f"house[{i}]" for i in range(5))]
    assert read_sidecar(study.map("face"))["ContrastWeights"] == [{"face[0]": 1}]
    assert read_sidecar(study.map("houseAny", "F"))["DegreesOfFreedom"][0] == 5


def test_onset_shift_and_no_scaling(study, boldalign):
    study.add_run()
    write_table(
        study.events(), ["onset", "duration", "trial_type"], [(t + 5, *x) for t, *x in EVENTS]
    )
    boldalign(*study.command(), "--onset-shift", "-5", "--scaling", "none")
    assert study.effect() == pytest.approx(20, abs=0.05)
    assert read_sidecar(study.map())["Units"] == "arbitrary"


@pytest.mark.slow
def test_confounds_remove_what_they_explain(study, boldalign):
    values = study.add_run()
    motion = read_table(study.confounds())
    change = np.diff(motion["rot_y"], prepend=motion["rot_y"][0])
    artefact = 3000 * change**2 + 100 * motion["trans_x"]
    write_image(study.bold(), values + artefact - artefact.mean(), tr=2)
    boldalign(*study.command(), "--confounds", "motion24")
    assert len(design_of(study)) == 2 + 3 + 24
    assert study.effect() == pytest.approx(2, abs=0.005)


def test_high_motion_and_flagged_volumes_are_censored(study, boldalign):
    values = study.add_run()
    values[..., [10, 30]] += 500
    write_image(study.bold(), values, tr=2)
    moved = ["n/a", *(0.8 if t == 10 else 0.1 for t in range(1, 80))]
    header = ["framewise_displacement", "motion_outlier00"]
    write_table(study.confounds(), header, zip(moved, np.eye(80)[30], strict=True))
    boldalign(
        *study.command(), "--confounds", "none", "--fd-threshold", 0.5, "--censor", "motion_out*"
    )
    assert read_sidecar(only(study.out, "*_design.tsv"))["Runs"][0]["CensoredVolumes"] == [10, 30]
    assert study.effect() == pytest.approx(2, abs=0.005)


def test_a_wholly_censored_run_is_left_out(study, boldalign):
    study.add_run()
    study.add_run("sub-01_task-x_run-2", effects={})
    assert "run-2" in boldalign(*study.command(), "--censor", "2:0..79").err
    assert study.effect() == pytest.approx(2, abs=0.005)


def test_smoothing_spreads_a_point_to_the_width_asked_for(study, boldalign):
    point = np.zeros(SHAPE)
    point[3, 2, 2] = 50
    study.add_run(effects={"face": point})
    boldalign(*study.command(), "--smoothing", 6)
    effect = read_image(study.map())
    assert effect[2, 2, 2] / effect[3, 2, 2] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_modulators_recover_a_planted_slope(study, boldalign):
    gains = [1.0, 4.0, 2.5, 7.0, 3.0, 0.5]
    planted = [(t, d, i) for i, (t, d, _) in enumerate(EVENTS)]
    study.add_run(events=planted, effects={i: 1 + 0.3 * gain for i, gain in enumerate(gains)})
    rows = [(t, d, gain) for (t, d, _), gain in zip(EVENTS, gains, strict=True)]
    write_table(study.events(), ["onset", "duration", "gain"], rows)
    flags = ["--condition-column", "none", "--modulate", "gain"]
    boldalign(*study.command(), *flags)
    assert [study.effect("trial"), study.effect("trialGain")] == pytest.approx(
        [1.9, 0.3], abs=0.005
    )
    study.add_run(events=planted, effects={i: 0.3 * gain for i, gain in enumerate(gains)})
    write_table(study.events(), ["onset", "duration", "gain"], rows)
    result = boldalign(*study.command(), *flags, "--modulation", "AM1")
    assert study.effect("trial") == pytest.approx(0.3, abs=0.005)
    assert "trial:gain from an earlier, different model" in result.err


@pytest.mark.slow
def test_a_broken_design_stops_and_names_its_columns(study, boldalign):
    study.add_run(events=[*EVENTS, *((t, d, "twin") for t, d, x in EVENTS if x == "face")])
    assert "face and twin are identical" in boldalign(*study.command(), code=65).err
    assert not list(study.out.glob("sub-*"))
    result = boldalign(
        *study.command(), "--goforit", "--contrast", "face +twin", "--contrast", "face"
    )
    assert "'face' is left out" in result.err
    assert study.effect("faceTwin") == pytest.approx(2, abs=0.005)


def test_dry_run_gives_the_efficiency_and_writes_nothing(study, boldalign):
    study.add_run()
    printed = boldalign(*study.command(), "--dry-run", "--contrast", "d=face -house").out
    assert not study.out.exists()
    boldalign(*study.command())
    matrix = np.column_stack(list(design_of(study).values()))
    weights = np.eye(matrix.shape[1])[0] - np.eye(matrix.shape[1])[1]
    efficiency = 1 / (weights @ np.linalg.inv(matrix.T @ matrix) @ weights)
    line = next(line for line in printed.splitlines() if "face -house" in line)
    assert float(line.split()[-1]) == pytest.approx(efficiency, rel=0.005)


@pytest.mark.slow
def test_a_contrast_goes_to_the_task_that_has_its_conditions(study, boldalign):
    study.add_run()
    study.add_run(
        "sub-01_task-y", events=[(t, d, "tone") for t, d, _ in EVENTS], effects={"tone": 3}
    )
    study.add_run("sub-01_task-rest")
    study.events("sub-01_task-rest").unlink()
    result = boldalign(*study.command(), "--contrast", "d=face -house", "--contrast", "tone")
    assert "no events, and are left out: rest" in result.err
    assert [study.effect("d"), study.effect("tone")] == pytest.approx([1, 3], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["--contrast", "d=face -huose"], 64, "did you mean 'house'"),
        (["--contrast", "d=face -face"], 65, "cancel"),
        (["--contrast", "d=face", "--contrast", "d=house"], 64, "a name of its own"),
        (["--hrf", "fcae=GAM"], 64, "did you mean 'face'"),
        (["--hrf", "BLOCK"], 64, "BLOCK(duration"),
        (["--confounds", "trans_q"], 65, f"Its columns are {', '.join(MOTION)}"),
        (["--condition-column", "kind"], 65, "onset, duration, trial_type"),
        (["--fd-threshold", "0.5"], 65, "framewise_displacement"),
        (["--censor", "3:1"], 65, "use runs 1 to 1"),
        (["--volumes", "500:"], 65, "--volumes"),
        (["--volumes", ":9"], 65, "regressors for 9 usable volumes"),
        (["--modulate", "gain"], 65, "no column 'gain'"),
        (["--synthesize", "a=cat"], 64, "no part 'cat'"),
        (["--mask", "nowhere.nii"], 66, "nowhere.nii"),
        (["--reuse-fit"], 66, "--save fit"),
    ],
)
def test_bad_flags_name_the_value(study, boldalign, flags, code, words):
    study.add_run()
    assert words in boldalign(*study.command(), *flags, code=code).err
