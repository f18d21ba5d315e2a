import pickle
from pathlib import Path
from unittest import mock

import nibabel as nb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import AnovaRM, anova_lm

from bidsapp.cli.parser import parse_command
from bidsapp.dataset.maps import find_map_sets
from bidsapp.dataset.study import open_study
from bidsapp.derivatives.writer import describe_dataset
from bidsapp.engine.jobs import Context
from bidsapp.methods.group import fit_group
from bidsapp.stages.secondlevel import analysis as described
from bidsapp.stages.secondlevel import compute
from bidsapp.stages.secondlevel.jobs import plan, run_analyses
from bidsapp.stages.secondlevel.options import SecondLevelOptions
from tests.studies import (
    AFFINE,
    SHAPE,
    SPACE,
    only,
    read_image,
    read_sidecar,
    read_table,
    validation_errors,
    write_image,
    write_json,
    write_table,
)

pytestmark = pytest.mark.slow

PEOPLE = [f"sub-{i:02}" for i in range(1, 13)]
TRAITS = pd.DataFrame(
    {
        "participant_id": PEOPLE,
        "age": 30 + np.round(9 * np.sin(np.arange(12.0)), 1),
        "group": ["control"] * 5 + ["patient"] * 7,
        "site": [1, 2, 3] * 4,
    }
)
VOXEL = (2, 3, 1)
PARAMETRIC = ("--permutations", "0")
POOLED = ("--equal-variances", *PARAMETRIC)


@pytest.fixture(autouse=True)
def templates(tmp_path, monkeypatch):
    """A TemplateFlow cache with one empty template, and no network."""
    folder = tmp_path / "templateflow" / f"tpl-{SPACE[6:]}"
    folder.mkdir(parents=True)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(folder.parent))
    monkeypatch.setattr("templateflow.client._s3_get", lambda *_: pytest.fail("used the network"))
    return folder


class Maps:
    """People's effect maps, as another tool would leave them."""

    def __init__(self, study, boldalign):
        self.study, self.boldalign, self.folder = study, boldalign, study.out / "group"
        self.traits(TRAITS[::-1])

    def traits(self, table):
        write_table(self.study.raw / "participants.tsv", table.columns, table.to_numpy())

    def noise(self):
        return self.study.rng.normal(size=(12, *SHAPE)).astype(np.float32).astype(float)

    def add(self, effects, name="task-x", contrast="a", variances=None, desc="", **sidecar):
        for i, person in enumerate(PEOPLE[: len(effects)]):
            for stat, values in (("effect", effects), ("variance", variances)):
                if values is not None:
                    ending = f"{SPACE}_contrast-{contrast}_stat-{stat}{desc}_statmap"
                    path = self.study.path(self.study.prep, f"{person}_{name}", ending)
                    write_image(path.with_suffix(".nii.gz"), values[i])
                    own = {k: v[i] if isinstance(v, tuple) else v for k, v in sidecar.items()}
                    write_json(path.with_suffix(".json"), own)
        return effects

    def run(self, *flags, **more):
        return self.boldalign(*self.study.command("group"), *flags, **more)

    def path(self, stat="t", term="", contrast="a"):
        term = f"_term-{term}" if term else ""
        return only(self.folder, f"*_contrast-{contrast}_stat-{stat}{term}_statmap.nii.gz")

    def read(self, *names, **more):
        return read_image(self.path(*names, **more))

    def page(self):
        return (self.study.out / "group.html").read_text()


@pytest.fixture
def maps(study, boldalign):
    return Maps(study, boldalign)


def dataset_model(maps, x, **more):
    """A model file of one Dataset node, which reads the study's maps."""
    model = {"Type": "glm", "X": x}
    node = {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], "Model": model, **more}
    content = {"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [node]}
    return write_json(maps.study.root / "model-m_smdl.json", content)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_the_default_is_scipys_t_test_with_every_correction(maps):
    effects = maps.noise()
    effects[:, 1:3, 1:4, 1:3] += 4
    effects[:3, 5, 0, 0], effects[:7, 5, 1, 0], effects[:, 5, 2, 0] = np.nan, np.nan, 2.0
    effects[0, 5, 3, 0] = 0  # outside another tool's mask
    maps.add(effects)
    log = maps.run(report=True).err
    effects[0, 5, 3, 0], effects[:, 5, 1:3, 0] = np.nan, np.nan
    with pytest.warns(RuntimeWarning):
        peer = stats.ttest_1samp(effects, 0, nan_policy="omit")
    assert maps.path().name == f"task-x_{SPACE}_contrast-a_stat-t_statmap.nii.gz"
    close([maps.read("t"), maps.read("p")], peer[:2])
    close(maps.read("n")[5, :5, 0], [9, np.nan, 12, 11, 12])
    close(maps.read("dof")[5, :5, 0], [8, np.nan, np.nan, 10, 11])
    tested = np.isfinite(peer.pvalue)
    close(maps.read("q")[tested], stats.false_discovery_control(peer.pvalue[tested]))
    for stat in ("pFweVoxel", "pFweSize", "pFweMass", "pFweTfce"):
        p = maps.read(stat)
        assert (p[1:3, 1:4, 1:3] < 0.05).all() and (p[4:] > 0.05).sum() == tested[4:].sum()
    about = read_sidecar(maps.path("pFweTfce"))
    assert (about["Permutations"], about["RandomSeed"], about["DegreesOfFreedom"]) == (1000, 0, 11)
    table = read_table(only(maps.folder, "*_clusters.tsv"))
    peak = np.unravel_index(np.nanargmax(peer.statistic), SHAPE)
    close([table[x][0] for x in "xyz"], (AFFINE @ [*peak, 1])[:3])
    close([table[x][0] for x in ("voxels", "volume_mm3", "peak_t")], [12, 324, peer[0][peak]])
    assert (maps.read("cluster") == 1).sum() == 12
    assert "Some participants lack 2 voxels" in log and "1 voxel that fewer than 6" in log
    assert "no test (NaN) at 1 location:" in log and "1000 random sign flips" in maps.page()
    assert validation_errors(maps.study.out) == []


def test_a_seed_gives_the_same_bytes_on_any_number_of_cores(maps):
    maps.add(maps.noise() + 0.5)

    def run(*flags):
        maps.run("--covariates", "age", "--permutations", "200", *flags)
        return {x.name: x.read_bytes() for x in maps.folder.iterdir() if x.suffix != ".json"}

    assert run("--nprocs", "1") == run("--nprocs", "3") != run("--random-seed", "1")


def test_covariates_are_centred_and_participants_are_joined_by_id(maps):
    effects, table = maps.add(maps.noise()), TRAITS.astype({"age": object})
    table.loc[3, "age"], table.loc[7, "participant_id"] = "n/a", "sub-99"
    maps.traits(table[::-1])
    log = maps.run("--covariates", "age", "group", *POOLED).err
    kept = TRAITS.assign(y=effects[:, *VOXEL]).drop([3, 7])
    peer = smf.ols("y ~ center(age) + center(1.0 * (group == 'patient'))", kept).fit()
    close([maps.read("t", x)[VOXEL] for x in ("", "age", "groupPatient")], peer.tvalues)
    assert "sub-04 (n/a for age)" in log and "sub-08 (not in participants.tsv)" in log
    assert list(read_sidecar(maps.path())["ExcludedParticipants"]) == ["sub-04", "sub-08"]


def test_a_category_that_is_misspelt_is_never_fitted_as_a_number(maps):
    maps.add(maps.noise())
    maps.traits(TRAITS.assign(site=np.arange(len(TRAITS)) % 3))
    assert "'sit'" in maps.run("--covariates", "site", "--categorical", "sit", code=65).err
    log = maps.run("--covariates", "Site", "--categorical", "site", "--traits", "a", *PARAMETRIC)
    assert maps.path("F", "Site").exists()
    assert "Only nulledge uses --traits" in log.err
    maps.traits(TRAITS.assign(site=["1", "1.0", "2"] * 4))
    assert "are taken as one level" in maps.run("--formula", "C(site)", *PARAMETRIC).err


def test_a_formulas_terms_are_tested_as_by_type_three_sums(maps):
    effects = maps.add(maps.noise())
    maps.run("--formula", "group * age + C(site)", *POOLED)
    table = TRAITS.assign(y=effects[:, *VOXEL])
    peer = smf.ols("y ~ C(group, Sum) * center(age) + C(site, Sum)", table).fit()
    found = [maps.read("t", x)[VOXEL] ** 2 for x in ("groupPatient", "age", "groupPatientByAge")]
    found.insert(1, maps.read("F", "site")[VOXEL])
    close(found, anova_lm(peer, typ=3).F[1:-1])
    close(maps.read("effect"), effects.mean(axis=0))
    assert read_sidecar(maps.path("F", "site"))["DegreesOfFreedom"] == [2, 6]


@pytest.mark.parametrize("equal", [True, False])
def test_two_samples(maps, equal):
    effects = maps.add(maps.noise())
    pooling = ["--equal-variances"] if equal else []
    log = maps.run("--formula", "group", "--permutations", "800", *pooling).err
    assert ("too small far in the tail" in log) != equal
    peer = stats.ttest_ind(effects[5:], effects[:5], equal_var=equal)
    close([maps.read(x, "groupPatient") for x in "tp"], peer[:2])
    about = read_sidecar(maps.path("pFweVoxel", "groupPatient"))
    assert (about["Permutations"], about["Exhaustive"]) == ((792, True) if equal else (800, False))


def test_own_contrasts_name_levels(maps):
    effects = maps.add(maps.noise())
    contrasts = ["odd=site.1 -0.5*site.2 -0.5*3", r"any=1 -2 \ 2 -3", "first=site.1"]
    flags = [f"--group-contrast={each}" for each in contrasts]
    maps.run("--formula", "site", "--categorical", "site", *flags, *POOLED)
    sites = [effects[i::3] for i in range(3)]
    close(maps.read("effect", "odd"), (sites[0] - sites[1] / 2 - sites[2] / 2).mean(axis=0))
    close(maps.read("effect", "first"), sites[0].mean(axis=0))
    close([maps.read("F", "any"), maps.read("F", "site")], [stats.f_oneway(*sites)[0]] * 2)


@pytest.mark.parametrize(
    ("factor", "first", "second", "contrast"),
    [
        ("session", {"name": "ses-pre_task-x"}, {"name": "ses-post_task-x"}, "a"),
        ("task", {"name": "task-pre"}, {"name": "task-post"}, "a"),
        ("contrast", {"contrast": "pre"}, {"contrast": "post"}, "postAndPre"),
    ],
)
def test_paired_designs(maps, factor, first, second, contrast):
    pre, post = maps.add(maps.noise(), **first)[:11], maps.add(maps.noise()[:11], **second)
    log = maps.run("--within", factor, "post", "pre", "--formula", "group", *PARAMETRIC).err
    change = post - pre
    found = maps.read("t", "postMinusPreByGroupPatient", contrast)
    close(found, stats.ttest_ind(change[5:], change[:5], equal_var=False)[0])
    close(maps.read("effect", contrast=contrast), (pre + post).mean(axis=0) / 2)
    assert f"sub-12 (has no map for the {factor} post)" in log
    log = maps.run("--within", factor, *PARAMETRIC).err
    close(maps.read("t", "postMinusPre", contrast), stats.ttest_rel(post, pre)[0])
    assert "still holds maps of group (patient minus control)" in log


def test_three_sessions_get_a_repeated_measures_anova(maps):
    effects = np.array([maps.add(maps.noise()[:7], f"ses-{i}_task-x") for i in "abc"])
    maps.run("--within", "session", report=True)
    cells = [(*at, y) for at, y in np.ndenumerate(effects[..., *VOXEL])]
    peer = AnovaRM(pd.DataFrame(cells, columns=[*"lsy"]), "y", "s", ["l"]).fit().anova_table
    close(maps.read("F", "session")[VOXEL], peer["F Value"].iloc[0])
    close(maps.read("t", "aMinusC"), stats.ttest_rel(effects[0], effects[2])[0])
    about = read_sidecar(maps.path("pFweVoxel", "session"))
    assert (about["Permutations"], about["WholeBlocks"]) == (2**7, True)
    assert "pooled" in read_sidecar(maps.path("q", "session"))["From"]
    assert (maps.read("n", "session") == 7).all() and "Greenhouse" in maps.page()


def test_runs_are_combined_by_fixed_effects_and_participants_by_mixed_effects(maps):
    effects, variances = np.array([maps.noise(), maps.noise()]), np.exp([maps.noise()] * 2)
    variances[1] *= 3
    effects[1, 0, *VOXEL] = np.nan
    for run in range(2):
        maps.add(effects[run], f"task-x_run-{run + 1}", variances=variances[run])
    weights = np.isfinite(effects) / variances
    combined = np.nansum(weights * effects, axis=0) / weights.sum(axis=0)
    maps.run("--mixed-effects", "--permutations", "30", report=True)
    spread = 1 / weights.sum(axis=0).reshape(12, -1)
    ones = np.ones((12, 1))
    fit = fit_group(combined.reshape(12, -1), ones, [[1]], estimator="mixed", variances=spread)
    close(
        [maps.read(x).ravel() for x in ("t", "tau2", "i2")],
        [fit.tests[0].statistic, fit.tau2, fit.i2],
    )
    assert "Heterogeneity" in maps.page()
    maps.run(*PARAMETRIC)
    close(maps.read(), stats.ttest_1samp(combined, 0)[0])
    assert not [x for x in maps.folder.iterdir() if "tau2" in x.name or "Fwe" in x.name]


def test_blocks_limit_the_rearrangements(maps):
    maps.add(maps.noise())
    log = maps.run("--formula", "group", "--blocks", "site").err
    assert read_sidecar(maps.path("pFweMass", "groupPatient"))["Permutations"] == 6 * 6 * 4
    assert "cannot test 'group mean'" in log
    log = maps.run("--blocks", "site", "--whole-blocks", "--analysis-label", "sites").err
    assert read_sidecar(only(maps.folder, "*model-sites*pFweMass*.gz"))["Permutations"] == 8
    assert "can be below 0.25" in log and "participants of a block as independent" in log
    log = maps.run(
        "--formula", "group", "--equal-variances", "--participant-label", *PEOPLE[2:8]
    ).err
    assert "'group (patient minus control)' can be below 0.1" in log


def test_an_outlier_is_named_and_kept(maps):
    effects = maps.noise()
    effects[4] *= 6
    maps.add(effects)
    assert "sub-05 stand out" in maps.run(*PARAMETRIC, report=True).err
    assert np.flatnonzero(read_table(only(maps.folder, "*_stats.tsv"))["outlier"]).tolist() == [4]
    assert "Outlying participants" in maps.page() and (maps.read("n") == 12).all()


def test_peaks_are_named_from_the_cache_and_drawn_on_the_template(maps, templates):
    effects = maps.noise()
    effects[:, 0, 1, 1] += 9
    effects[:, 5, 1, 1] -= 5
    maps.add(effects)
    flipped = np.array([[-1.0, 0, 0, 10], [0, 1, 0, -10], [0, 0, 1, -10], [0, 0, 0, 1]])
    labels, start = 1 + (np.indices((21, 21, 21))[0] > 10), f"{templates}/{templates.name}"
    for name in ("atlas-Sides_dseg", "T1w"):
        nb.Nifti1Image(labels.astype(np.int16), flipped).to_filename(f"{start}_{name}.nii.gz")
    (templates / f"{templates.name}_atlas-Absent_dseg.nii.gz").touch()
    names = templates / f"{templates.name}_atlas-Sides_dseg.tsv"
    write_table(names, ["index", "name"], [[1, "Right"], [2, "<Left>"]])
    for flags in ([], ["--cluster-atlas", f"{start}_atlas-Sides_dseg.nii.gz"]):
        maps.run(*PARAMETRIC, *flags, report=True)
        table = read_table(only(maps.folder, "*_clusters.tsv"))
        assert table["label"][:2] == ["<Left>", "Right"] and table["peak_t"][1] < 0
    assert "on the template MNI" in maps.page() and "&lt;Left&gt;" in maps.page()
    write_table(names, ["index", "name"], [[0, "Right"], [1, "Left"]])  # as FSL counts
    assert "does not name the labels 2" in maps.run(*flags, code=65).err


def test_a_changed_table_of_labels_or_a_new_template_is_noticed(maps, templates):
    maps.add(maps.noise() + 9)
    start = templates / templates.name
    (template := Path(f"{start}_res-02_T1w.nii.gz")).touch()
    write_image(Path(f"{start}_res-02_atlas-A_dseg.nii.gz"), 1 + (np.indices(SHAPE)[0] > 2))
    for name in ("old", "new"):
        write_table(Path(f"{start}_atlas-A_dseg.tsv"), ["index", "name"], [[1, name], [2, name]])
        maps.run(*PARAMETRIC)
        assert read_table(only(maps.folder, "*_clusters.tsv"))["label"] == [name]
    write_image(template, np.ones(SHAPE))
    assert template in plan(*opened(maps))[0].inputs


def test_another_tools_maps_never_count_twice(maps):
    for name in ("task-x_run-1", "task-x_run-2"):
        maps.add(maps.noise(), name, Sources=None)
    whole = maps.add(maps.noise())
    assert "count twice" in maps.run(code=65).err
    chosen = write_json(maps.study.root / "filter.json", {"run": None})
    maps.run("--bids-filter-file", chosen, *PARAMETRIC)
    close(maps.read(), stats.ttest_1samp(whole, 0)[0])
    maps.add(maps.noise(), "task-x_fwhm-6")
    assert "count twice" in maps.run("--bids-filter-file", chosen, code=65).err
    path = only(maps.study.prep, "sub-01*fwhm*.gz")
    path.rename(maps.study.prep / "sub-02" / "func" / path.name)
    assert "another participant's folder" in maps.run(code=65).err


def test_names_and_levels_stay_text(maps):
    maps.add(maps.noise())
    maps.traits(TRAITS.assign(**{"=../<i>": TRAITS.age, "kind": ["a b", "é-1.5", "<i>/.."] * 4}))
    contrast = "--group-contrast", '../../<i>="a b" -"é-1.5"'
    maps.run("--covariates", "=../<i>", "kind", *contrast, *PARAMETRIC, report=True)
    assert len(list(maps.folder.glob("*stat-z*.gz"))) == 4 and "<i>" not in maps.page()
    assert "'=../<i>" in read_table(only(maps.folder, "*_design.tsv"))


def test_registered_maps_of_an_earlier_model_are_named(maps):
    maps.add(maps.noise(), ModelID=("new", *["old"] * 11))
    maps.add(maps.noise(), desc="_desc-registered", ModelID="old", Converged=True)
    assert "of sub-01 come from an earlier model" in maps.run("--registered", *PARAMETRIC).err


@pytest.mark.parametrize(("r", "words"), [(0.3, "r = 0.30"), (None, "r unknown"), (0.01, "")])
def test_noise_shared_with_the_registration_is_warned_of(maps, r, words):
    maps.add(maps.noise(), desc="_desc-registered", Converged=True, NoiseCorrelation=r)
    log = maps.run("--registered", *PARAMETRIC).err
    assert ("may share noise" in log) == bool(words) and words in log


@pytest.mark.parametrize("estimated_on", ["a", "localizer"])
def test_a_registration_on_other_runs_of_the_tested_contrast_is_warned_of(maps, estimated_on):
    about = {"Converged": True, "NoiseCorrelation": 0, "RegistrationContrast": estimated_on}
    maps.add(maps.noise(), contrast="a", desc="_desc-registered", **about)
    log = maps.run("--registered", *PARAMETRIC).err
    assert ("other runs of the tested contrast" in log) == (estimated_on == "a")


def test_shared_noise_of_opposite_signs_does_not_cancel_in_a_paired_test(maps):
    for name, r in (("a", 0.5), ("b", -0.5)):
        about = {"Converged": True, "NoiseCorrelation": r}
        maps.add(maps.noise(), contrast=name, desc="_desc-registered", **about)
    log = maps.run("--registered", "--within", "contrast", "a", "b", *PARAMETRIC, report=True).err
    assert "r = 0.50" in log and "from data that may share noise" in maps.page()


def test_surfaces_with_no_mesh_get_all_but_clusters(maps):
    effects = maps.noise().reshape(12, -1)
    for person, values in zip(PEOPLE, effects, strict=True):
        ending = "hemi-L_space-fsaverage_contrast-a_stat-effect_statmap.func.gii"
        path = maps.study.path(maps.study.prep, f"{person}_task-x", ending)
        path.parent.mkdir(parents=True)
        nb.GiftiImage(darrays=[nb.gifti.GiftiDataArray(np.float32(values))]).to_filename(path)
    assert "Clusters and TFCE are skipped. No midthickness" in maps.run(report=True).err
    close(nb.load(only(maps.folder, "*-t_*.gii")).agg_data(), stats.ttest_1samp(effects, 0)[0])
    assert [x.name.split("_")[-2] for x in maps.folder.glob("*Fwe*.gii")] == ["stat-pFweVoxel"]
    assert not list(maps.folder.glob("*cluster*"))


@pytest.mark.parametrize("circular", [True, False])
def test_registered_maps_are_set_beside_the_unregistered(maps, circular):
    before = maps.add(maps.noise())
    about = {"Converged": True, "Circular": circular, "Reference": "sub-02"}
    after = maps.add(maps.noise() + 1, desc="_desc-registered", Region="0,0,0,9", **about)
    log = maps.run("--registered", *PARAMETRIC, report=True).err
    path, page = only(maps.folder, "*_stat-t_desc-registered_*.gz"), maps.page()
    close(read_image(path), stats.ttest_1samp(after, 0)[0])
    sidecar = read_sidecar(path)
    for text in (log, page, str(sidecar["Warnings"])):
        assert ("This test is circular" in text) == circular
    assert (sidecar["Circular"], sidecar["Converged"]) == (circular, True)
    peak = max(stats.ttest_1samp(before, 0)[0].ravel(), key=abs)
    assert f"{peak:.3g}<" in page.partition("Unregistered")[2]
    maps.run(*PARAMETRIC)
    close(maps.read(), stats.ttest_1samp(before, 0)[0])


@pytest.mark.parametrize("route", ["flags", "former flag", "model"])
def test_nobody_is_dropped_for_a_failed_registration(maps, route):
    """sub-01 fell back to the identity. sub-02's sidecar is of a release that moved it anyway."""
    about = {"Converged": (False, False, *[True] * 10), "Circular": False}
    effects = maps.add(maps.noise() + 1, desc="_desc-registered", **about)
    path = only(maps.study.prep, "sub-01*.json")
    write_json(path, {"Converged": False, "Circular": False, "FellBackToIdentity": True})
    flags = ["--keep-unconverged"] if route == "former flag" else []
    if route == "model":
        flags = ["--model", dataset_model(maps, [1], DummyContrasts={"Test": "t"})]
    log = maps.run("--registered", *flags, *PARAMETRIC, report=True).err
    path = only(maps.folder, "*_stat-t_*.gz")
    close(read_image(path), stats.ttest_1samp(effects, 0)[0])
    sidecar = read_sidecar(path)
    assert (sidecar["Participants"], sidecar["ExcludedParticipants"]) == (PEOPLE, {})
    assert sidecar["ParticipantsAtIdentity"] == ["sub-01"]
    assert sidecar["ParticipantsDoubtfullyMoved"] == ["sub-02"]
    for text in (log, maps.page()):
        assert "of sub-01 was doubtful and fell back to the identity" in text
        assert "of sub-02 were moved" in text and "Run the register stage again" in text


def test_a_dry_run_shows_the_design_and_writes_nothing(maps):
    maps.add(maps.noise())
    shown = maps.run("--formula", "group + age", "--dry-run").out
    assert "12 participants" in shown and "group (patient minus control)" in shown
    assert not maps.study.out.exists()


def test_a_participant_without_the_contrast_is_listed(maps):
    maps.add(maps.noise())
    effects = maps.add(maps.noise()[:9], contrast="b")
    assert "sub-10, sub-11, sub-12 (has no map)" in maps.run(*PARAMETRIC).err
    close(maps.read(contrast="b"), stats.ttest_1samp(effects, 0)[0])


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--formula", "agee"], 65, "did you mean 'age'"),
        (["--formula", "exec('1')"], 64, "is not allowed"),
        (["--formula", "age - site"], 64, "I(a - b)"),
        (["--formula", "age + I(2 * age)"], 65, "Cannot test 'age'"),
        (["--formula", "participant_id"], 65, "at least 13 rows"),
        (["--formula", "group", "--group-contrast", "x=patent"], 64, "did you mean 'patient'"),
        (["--formula", "age", "--group-contrast", "age=-age"], 64, "Two tests"),
        (["--mixed-effects"], 66, "no stat-variance map"),
        (["--equal-variances", "--unequal-variances", "group"], 64, "Choose one"),
        (["--mixed-effects", "--within", "contrast"], 64, "covariance"),
        (["--unequal-variances", "age"], 65, "has one member"),
        (["--whole-blocks"], 64, "--blocks"),
        (["--within", "session"], 64, "--session-label"),
        (["--within", "sesion"], 64, "did you mean 'session'"),
        (["--within", "contrast", "a", "b"], 64, "no map has the contrast 'b'"),
        (["--min-participants", "13"], 65, "there are 12"),
        (["--min-people", "13"], 65, "there are 12"),
        (["--min-people", "0.8"], 64, "80%"),
        (["--cluster-p", "3.1"], 64, "0.001"),
        (["--registered"], 66, "--stages register"),
        (["--participant-label", "01"], 65, "needs 2 participants"),
    ],
)
def test_bad_flags_are_explained(maps, flags, code, message):
    maps.add(maps.noise())
    assert message in maps.run(*flags, code=code).err
    assert not maps.folder.exists()


@pytest.mark.parametrize("fault", ["truncated", "link", "grid", "empty", "units", "space"])
def test_a_bad_map_is_named_and_earlier_results_stay(maps, fault):
    effects = maps.add(maps.noise())
    path = only(maps.study.prep, "sub-03*.gz")
    write_image(path, effects[2], AFFINE + 1e-4 * np.eye(4, k=3))  # rounding is tolerated
    maps.run(*PARAMETRIC)
    earlier = maps.path().read_bytes()
    {
        "truncated": lambda: path.write_bytes(path.read_bytes()[:400]),
        "link": lambda: (path.unlink(), path.symlink_to("../.git/annex/objects/gone")),
        "grid": lambda: write_image(path, effects[2], AFFINE + np.eye(4, k=3)),
        "empty": lambda: write_image(path, np.zeros(SHAPE)),
        "units": lambda: write_json(only(maps.study.prep, "sub-03*.json"), {"Units": "%"}),
        "space": lambda: write_image(path.with_name(path.name.replace("2009c", "6")), effects[2]),
    }[fault]()
    log = maps.run(code={"link": 66, "space": 64}.get(fault, 65)).err
    assert ("--space" if fault == "space" else path.name) in log
    assert maps.path().read_bytes() == earlier


def opened(maps, *flags):
    options = parse_command([*map(str, maps.study.command("group")), *flags])
    return open_study(options.selection), options.options(SecondLevelOptions)


def test_jobs_can_be_pickled_and_list_what_they_read(maps):
    maps.add(maps.noise(), variances=np.exp(maps.noise()))
    (job,) = plan(*opened(maps, "--formula", "group * age"))
    assert pickle.loads(pickle.dumps(job)).key == job.key  # noqa: S301
    read = [*maps.study.prep.rglob("*.nii.gz"), *maps.study.prep.rglob("*effect_statmap.json")]
    assert set(job.inputs) == {*read, maps.study.raw / "participants.tsv"}


def test_a_fixed_effects_node_feeds_a_later_one(maps):
    effects, variances = np.array([maps.noise()[:1] for _ in "12"]), np.ones((1, *SHAPE))
    effects[1, 0, *VOXEL] = np.nan
    for run, dof in enumerate([100, 60]):
        maps.add(effects[run], f"task-x_run-{run}", variances=variances, DegreesOfFreedom=dof)
    for node, contrast in (("session", "a + b"), ("subject", "again")):
        study, options = opened(maps)
        describe_dataset(study)
        (found,) = find_map_sets(study)
        entities = {"sub": "01", "task": "x", "node": node, "contrast": "a"}
        rows = tuple(described.Row("one", (each,)) for each in found.maps)
        tests = (described.PlannedTest("mean", np.ones(1), entities, contrast),)
        ones = np.ones((len(rows), 1))
        analysis = described.SecondLevelAnalysis(
            entities, rows, ones, ("Intercept",), tests, "fixed"
        )
        assert run_analyses([analysis], Context(maps.study.out, options.running, 1)).blocks
        mean, count = np.nanmean(effects, axis=0)[0], np.isfinite(effects).sum(axis=0)[0]
        path = only(maps.study.out / "sub-01", f"*node-{node}*stat-p_*.gz")
        close(read_image(path), 2 * stats.t.sf(abs(mean) * count**0.5, 40 + 60 * count))
        assert [read_sidecar(path)[x] for x in ("DegreesOfFreedom", "Contrast")] == [160, contrast]
    assert (found.contrast, len(rows)) == ("a + b", 1)


def test_maps_of_the_glm_stage_are_found(study, boldalign):
    for i, person in enumerate(PEOPLE[:3]):
        study.add_run(f"{person}_task-x_run-1", effects={"face": 1.0 + i}, count=70)
    boldalign(*study.command(), "--noise", "ols")
    boldalign(*study.command("group"), "--mixed-effects", *PARAMETRIC)
    for stat, truth in (("effect", 2), ("tau2", 1)):
        found = read_image(only(study.out / "group", f"*contrast-face_stat-{stat}_*.gz"))
        assert found.mean() == pytest.approx(truth, rel=0.02)


def test_real_maps_equal_scipy_and_nilearn(data, boldalign, tmp_path):
    from nilearn.glm.second_level import SecondLevelModel

    boldalign(data / "wager2008-maps", tmp_path / "out", "group", *PARAMETRIC)
    found = read_image(only(tmp_path / "out", "*_stat-t_statmap.nii.gz"))
    images = [nb.load(x) for x in sorted((data / "wager2008-maps").rglob("*.nii.gz"))]
    effects = np.array([image.get_fdata() for image in images])
    count = np.isfinite(effects).sum(axis=0)
    assert (np.isfinite(found) == (count >= 15)).all() and round(np.nanmax(found), 2) == 7.25
    peer = stats.mstats.ttest_1samp(np.ma.masked_invalid(effects[:, count >= 15]), 0)[0]
    np.testing.assert_allclose(found[count >= 15], peer, atol=1e-5, rtol=0)
    mask = nb.Nifti1Image((count == 30).astype(np.uint8), images[0].affine)
    filled = [nb.Nifti1Image(np.nan_to_num(each), mask.affine) for each in effects]
    model = SecondLevelModel(mask_img=mask).fit(filled, design_matrix=pd.DataFrame({"m": [1] * 30}))
    peer = model.compute_contrast("m", output_type="stat").get_fdata()
    np.testing.assert_allclose(found[count == 30], peer[count == 30], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("formula", "term"), [("group / age", "groupByAge"), ("group / C(site)", "groupBySite")]
)
def test_a_nested_term_is_tested_whole(maps, formula, term):
    effects = maps.add(maps.noise())
    maps.run("--formula", formula, *POOLED)
    fits = (
        smf.ols(f"y ~ {x}", TRAITS.assign(y=effects[:, *VOXEL])).fit() for x in ("group", formula)
    )
    close(maps.read("F", term)[VOXEL], anova_lm(*fits)["F"][1])


def test_numbered_levels_are_in_order_and_an_uncentred_square_is_warned_of(maps):
    effects = maps.add(maps.noise())
    maps.traits(TRAITS.assign(dose=[5, 10] * 6))
    maps.run("--formula", "C(dose)", *POOLED)
    close(maps.read("t", "dose10"), stats.ttest_ind(effects[1::2], effects[::2]).statistic)
    for formula, warned in (("age + I(age**2)", True), ("center(age) + I(center(age)**2)", False)):
        assert ("at age = 0" in maps.run("--formula", formula, "--dry-run").err) == warned


def test_flags_of_the_first_level_and_odd_spellings_of_na_are_named(maps):
    maps.add(maps.noise())
    maps.traits(TRAITS.assign(group=["na", "N/a", *TRAITS.group[2:]]))
    flags = "--formula", "group", "--smoothing", 8, "--contrast", "x=a", "--dry-run"
    said = maps.run(*flags).err
    for words in ("uses --smoothing", "use --group-contrast", "sub-02 (n/a", "'group' is a label"):
        assert words in said


def test_too_little_memory_is_said_and_changes_no_result(maps):
    maps.add(maps.noise(), variances=1 + maps.noise() ** 2)
    flags = "--mixed-effects", "--permutations", 20, "--nprocs", 2
    assert "needs about" not in maps.run(*flags, "--mem", "8G").err
    ample = {path: path.read_bytes() for path in maps.folder.iterdir()}
    said = maps.run(*flags, "--mem", 100, "--redo").err
    assert said.count("needs about") == 1 and "Raise --mem" in said and "are kept in" not in said
    assert {path: path.read_bytes() for path in maps.folder.iterdir()} == ample


def test_mixed_effects_hold_maps_in_the_precision_that_they_are_stored_in(maps):
    effects, variances = maps.noise(), (1 + maps.noise() ** 2).astype(np.float32)
    maps.add(effects, variances=variances)
    with mock.patch.object(compute, "run_tests", wraps=compute.run_tests) as run_tests:
        maps.run("--mixed-effects", *PARAMETRIC)
    (data,) = run_tests.call_args.args[1]
    assert data.effects.dtype == data.variances.dtype == np.float32
    np.testing.assert_array_equal(data.variances, variances.reshape(12, -1, order="F"))
