"""Real data, against nilearn and the datasets' reference values."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix
from nilearn.image import concat_imgs

from tests.studies import (
    EVENTS,
    SHAPE,
    only,
    read_image,
    read_sidecar,
    read_table,
    write_image,
    write_json,
    write_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning:nilearn")


def nilearn_t(images, events, confounds, tr, mask, order, hrf, fwhm=None):
    """Fit nilearn's own regressors, the runs together with a baseline for each."""
    designs = []
    for i, (image, table, motion) in enumerate(zip(images, events, confounds, strict=True)):
        table = pd.read_csv(table, sep="\t")[["onset", "duration", "trial_type"]]
        times = tr * np.arange(read_image(image).shape[3])
        extra = pd.read_csv(motion, sep="\t") if motion else None
        design = make_first_level_design_matrix(
            times, table, hrf, "polynomial", drift_order=order, add_regs=extra
        )
        designs.append(
            design.rename(columns={x: f"{x}{i}" for x in design if x not in set(table.trial_type)})
        )
    design = pd.concat(designs, ignore_index=True).fillna(0)
    model = FirstLevelModel(
        mask_img=mask, noise_model="ols", signal_scaling=False, smoothing_fwhm=fwhm
    )
    model.fit(concat_imgs(images), design_matrices=design)
    return model.compute_contrast("house - face", output_type="stat").get_fdata()


def agreement(output, peer):
    ours = read_image(only(output, "*contrast-d_stat-t_statmap.nii.gz"))
    inside = np.isfinite(ours)
    assert ours[inside].std() == pytest.approx(peer[inside].std(), rel=0.02)
    return np.corrcoef(ours[inside], peer[inside])[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("hrf", ["spm", "glover"])
def test_haxby_agrees_with_nilearn(data, tmp_path, boldalign, record_property, hrf):
    raw = data / "haxby-1slice"
    prep = raw / "derivatives" / "preproc"
    flags = ["--noise", "ols", "--hrf", hrf, "--contrast", "d=house -face"]
    boldalign(raw, tmp_path, "participant", "--derivatives", prep, *flags)
    images, confounds = (sorted(prep.rglob(x)) for x in ("*_bold.nii.gz", "*_timeseries.tsv"))
    events = sorted(raw.glob("sub-01/func/*_events.tsv"))
    r = agreement(
        tmp_path, nilearn_t(images, events, confounds, 2.5, only(prep, "*_mask.nii.gz"), 3, hrf)
    )
    record_property("r", float(r))
    assert r >= 0.99


@pytest.mark.slow
def test_forrest_agrees_with_nilearn(data, tmp_path, boldalign, record_property):
    raw = data / "forrest-localizer"
    flags = ["--noise", "ols", "--smoothing", 5, "--contrast", "d=house -face"]
    assert "are raw" in boldalign(raw, tmp_path, "participant", *flags).err
    files, mask = (
        [[only(raw, x)] for x in ("*_bold.nii.gz", "*_events.tsv")],
        only(tmp_path, "*_mask.nii.gz"),
    )
    r = agreement(tmp_path, nilearn_t(*files, [None], 2.0, mask, 3, "spm", 5))
    record_property("r", float(r))
    assert r >= 0.99
    assert 1.0 < read_image(mask).sum() * 3 * 3 * 3.3 / 1e6 < 2.0  # litres


@pytest.mark.slow
def test_sherlock_runs_from_bold_to_a_group_map(data, tmp_path, boldalign):
    from scipy import stats

    flags = ["--onset-shift", -4.5, "--contrast", "d=speech -nospeech"]
    assert "z-scored" in boldalign(data / "sherlock-pmc", tmp_path, "participant", *flags).err
    boldalign(data / "sherlock-pmc", tmp_path, "group", "--permutations", 0)
    t = read_image(
        tmp_path / "group" / "task-sherlock_space-MNI152NLin6Asym_contrast-d_stat-t_statmap.nii.gz"
    )
    effects = np.array(
        [read_image(x)[np.isfinite(t)] for x in tmp_path.glob("sub-*/func/*effect*.gz")]
    )
    assert effects.shape == (17, 481)
    np.testing.assert_allclose(
        t[np.isfinite(t)], stats.ttest_1samp(effects, 0).statistic, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("listing", "flags", "runs"),
    [
        ("1.1.4_ds001734/files.txt", "", 4),
        ("1.x_ds002790/files.txt", "--task workingmemory --space T1w", 1),
        ("20.2.0rc0_ds000001/files.txt", "", 3),
        ("21.0.2_ds002422/files.txt", "--task rest --space MNI152NLin2009cAsym:res-2", 1),
        ("21.0.2_ds002422/files.txt", "--task rest --space native", 1),
        ("25.2-dev_expected/ds210_outputs.txt", "--space MNI152NLin2009cAsym", 1),
        ("25.2.4_ds006185/files.txt", "--task bao --space MNI152NLin6Asym", 1),
        ("25.2.4_ds006185/files.txt", "--task bao --echo 2", 1),
    ],
)
def test_fmriprep_layouts_with_their_real_confounds(data, study, boldalign, listing, flags, runs):
    source = data / "wild" / "fmriprep" / listing
    table = min([*source.parent.glob("*.tsv"), *(data / "wild/fmriprep").glob("25.2.4*/*.tsv")])
    values = study.rng.normal(1000, 10, (*SHAPE, len(table.read_text().splitlines()) - 1))
    images = (
        write_image(study.root / "a.nii.gz", values, tr=2),
        write_image(study.root / "b.nii.gz", np.ones(SHAPE)),
    )
    for line in source.read_text().split():
        path = study.prep / line
        if "." not in path.name:
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if re.search(r"confounds.*\.tsv", line):
            shutil.copyfile(table, path)
        elif line.endswith(".nii.gz"):
            path.symlink_to(images["mask" in line])
        else:
            path.write_text("{}")
        for task in re.findall(r"task-[^_]+", path.name):
            write_table(
                study.raw / f"{task}_events.tsv", ["onset", "duration", "trial_type"], EVENTS
            )
            write_json(study.raw / f"{task}_bold.json", {"RepetitionTime": 2})
    if (source.parent / "dataset_description.json").exists():
        shutil.copyfile(
            source.parent / "dataset_description.json", study.prep / "dataset_description.json"
        )
    else:
        write_json(study.prep / "dataset_description.json", {})
    cleaning = [
        "--confounds",
        "motion24",
        "wmcsf",
        "acompcor6",
        "--fd-threshold",
        2,
        "--dummy-scans",
        "auto",
    ]
    boldalign(*study.command(), *flags.split(), *cleaning)
    sidecar = read_sidecar(only(study.out, "*_design.tsv"))
    assert [len(run["Confounds"]) for run in sidecar["Runs"]] == [32] * runs
    assert sum("mask" in uri for uri in sidecar["Sources"]) == runs


def test_fmriprep_at_its_minimal_level_is_explained(data, study, boldalign):
    for line in (data / "wild/fmriprep/23.2.0_ds003752/files.txt").read_text().split()[:60]:
        (study.prep / line).parent.mkdir(parents=True, exist_ok=True)
        (study.prep / line).write_text(json.dumps({}))
    assert "--level full" in boldalign(*study.command(), code=66).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("accession", "flags"),
    [
        ("ds000117", ["--condition-column", "stim_type"]),
        ("ds001734", ["--condition-column", "none", "--modulate", "gain,loss"]),
        ("ds002790", []),
        ("ds003", []),
        ("ds005", ["--modulate", "parametric gain=parametric gain"]),
        ("ds007", []),
        ("ds009", []),
        ("ds102", ["--condition-column", "Stimulus"]),
    ],
)
def test_real_events_give_the_conditions_that_pandas_reads(
    data, study, boldalign, accession, flags
):
    source = min((data / "wild" / "events" / accession).iterdir())
    study.add_run(count=320)
    shutil.copyfile(source, study.events())
    boldalign(*study.command(), *flags)
    column = flags[1] if flags[:1] == ["--condition-column"] else "trial_type"
    expected = (
        {"trial"}
        if column == "none"
        else set(pd.read_csv(source, sep="\t")[column].dropna().str.strip())
    )
    labels = read_table(only(study.out, "*_design.tsv"))
    assert {x.partition(":")[0] for x in labels if not x.startswith("run1_")} == expected
