"""Mean effects in regions, and their group tests, against nilearn, scipy and statsmodels."""

import nibabel as nb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from nilearn.maskers import NiftiLabelsMasker
from scipy import stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.multitest import multipletests

from bidsapp.stages.secondlevel.regions import mean_effects
from tests.stages.test_connectome_gifti import write_dlabel
from tests.stages.test_secondlevel import PARAMETRIC, PEOPLE, TRAITS, Maps, dataset_model
from tests.stages.test_surface_analyses import write_cifti
from tests.studies import AFFINE, SHAPE, only, read_sidecar, read_table, write_image, write_table
from tests.surfaces import write_gifti

LABELS = np.indices(SHAPE)[0] // 2 + 1
NAMES = ["back", "<b>middle", "front"]


@pytest.fixture
def maps(study, boldalign):
    return Maps(study, boldalign)


@pytest.fixture
def atlas(study):
    write_table(study.root / "three_dseg.tsv", ["index", "name"], enumerate(NAMES, start=1))
    return write_image(study.root / "three_dseg.nii.gz", LABELS)


def region_means(effects):
    return np.column_stack([effects[:, label == LABELS].mean(axis=1) for label in (1, 2, 3)])


def written_means(maps):
    table = read_table(only(maps.folder, "*_effects.tsv"))
    assert table.pop("participant_id") == PEOPLE
    return pd.DataFrame(table)


def test_a_participant_needs_half_of_a_region():
    effects = np.array([[1, 2, 3, 6, 9], [np.nan, np.nan, 3, 6, 9], [np.nan] * 3 + [6, 9]])
    means = mean_effects(effects, np.array([0, 0, 0, 0, -1]), 2)
    np.testing.assert_equal(means, [[3, np.nan], [4.5, np.nan], [np.nan, np.nan]])
    assert np.isnan(effects).sum() == 5


@pytest.mark.slow
def test_means_and_tests_agree_with_nilearn_and_statsmodels(maps, atlas):
    effects = maps.add(maps.noise() + 0.2 * (LABELS == 2))
    maps.run("--regions", atlas, "--covariates", "age", *PARAMETRIC)
    image = nb.Nifti1Image(np.moveaxis(effects, 0, -1), AFFINE)
    expected = NiftiLabelsMasker(atlas, standardize=None).fit_transform(image)
    assert list(written_means(maps)) == NAMES
    np.testing.assert_allclose(written_means(maps), expected, atol=1e-6)
    fits = [smf.ols("y ~ center(age)", TRAITS.assign(y=y)).fit() for y in expected.T]
    for i, ending in enumerate(["contrast-a", "term-age"]):
        table = read_table(only(maps.folder, f"*{ending}_regions.tsv"))
        for column, name in {"effect": "params", "se": "bse", "t": "tvalues"}.items():
            theirs = [getattr(fit, name).iloc[i] for fit in fits]
            np.testing.assert_allclose(table[column], theirs, rtol=1e-4)
        holm = multipletests([fit.pvalues.iloc[i] for fit in fits], method="holm")[1]
        np.testing.assert_allclose(table["p_fwe"], holm, rtol=1e-4)
    maps.run("--covariates", "age", *PARAMETRIC)
    assert not [*maps.folder.glob("*_regions.*"), *maps.folder.glob("*_effects.*")]


@pytest.mark.slow
def test_the_correction_is_scipys_exact_test_of_the_maximum(maps, atlas):
    means = region_means(maps.add(maps.noise()[:8] + 0.2 * (LABELS == 2)))
    model = dataset_model(maps, [1], DummyContrasts={"Test": "t"})
    maps.run("--model", model, "--regions", atlas, "--corrections", "voxel", report=True)

    def greatest(signs):
        flipped = signs[:, None] * means
        return np.abs(flipped.mean(axis=0) / stats.sem(flipped)).max()

    null = stats.permutation_test([np.ones(8)], greatest, permutation_type="samples")
    t = np.abs(stats.ttest_1samp(means, 0).statistic)
    expected = (null.null_distribution[:, None] >= t - 1e-9).mean(axis=0)
    path = only(maps.folder, "*_regions.tsv")
    np.testing.assert_allclose(read_table(path)["p_fwe"], expected, rtol=1e-6)
    assert read_sidecar(path)["Exhaustive"]
    assert "Regions of the atlas three" in maps.page() and "&lt;b&gt;middle" in maps.page()
    assert "1 of 3 regions passes 0.05" in maps.page()


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--mask", "--regions"])
def test_a_mask_is_one_region_and_groups_keep_their_variances(maps, flag):
    variances = maps.study.rng.uniform(0.5, 2, (12, *SHAPE))
    means = region_means(maps.add(maps.noise(), variances=variances))[:, 0]
    mask = write_image(maps.study.root / "back.nii.gz", LABELS == 1)
    maps.run(
        flag, mask, "--formula", "group", "--mixed-effects", *PARAMETRIC, report=flag == "--mask"
    )
    path = only(maps.folder, "*term-*_regions.tsv")
    welch = stats.ttest_ind(means[5:], means[:5], equal_var=False)
    found = [read_table(path)[name][0] for name in ("t", "dof", "p_fwe", "locations", "coverage")]
    np.testing.assert_allclose(found, [welch.statistic, welch.df, welch.pvalue, 40, 1], rtol=1e-5)
    assert read_sidecar(path)["Estimator"] == "least squares with unequal variances"
    assert "the regions by least squares" in read_sidecar(path)["EstimatorNote"]
    assert flag != "--mask" or "the regions by least squares" in maps.page()


@pytest.mark.slow
def test_repeated_measures_in_regions(maps, atlas):
    means = [region_means(maps.add(maps.noise(), contrast=name)) for name in "abc"]
    maps.run("--regions", atlas, "--within", "contrast", *PARAMETRIC)
    long = pd.DataFrame(np.ndindex(3, 12), columns=["level", "who"]).assign(
        y=np.vstack(means)[:, 0]
    )
    expected = AnovaRM(long, "y", "who", ["level"]).fit().anova_table["F Value"].iloc[0]
    table = read_table(only(maps.folder, "*term-contrast_regions.tsv"))
    assert table["F"][0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_regions_without_data_are_not_tested(maps, atlas):
    effects = maps.noise()
    effects[:, LABELS == 3] = effects[0, LABELS == 1] = np.nan
    maps.add(effects)
    assert "no test (n/a): front" in maps.run("--regions", atlas, "--corrections", "voxel").err
    table = read_table(only(maps.folder, "*_regions.tsv"))
    np.testing.assert_equal([table["n"], table["dof"]], [[11, 12, 0], [10, 11, np.nan]])
    assert np.isnan(table["p_fwe"]).tolist() == [False, False, True]


@pytest.mark.slow
def test_both_hemispheres_share_one_table_and_one_correction(maps):
    study, labels = maps.study, np.arange(30) // 10
    effects = study.rng.normal(0.2, 1, (2, 12, 30)).astype(np.float32)
    for side, own in zip("LR", effects, strict=True):
        atlas = write_gifti(study.root / f"parts.{side}.label.gii", [labels])
        for who, values in zip(PEOPLE, own, strict=True):
            ending = f"hemi-{side}_space-fsLR_contrast-a_stat-effect_statmap.func.gii"
            write_gifti(study.path(study.prep, f"{who}_task-x", ending), [values])
    maps.run("--regions", atlas, *PARAMETRIC)
    means = np.column_stack([x[:, labels == i].mean(axis=1) for x in effects for i in (1, 2)])
    np.testing.assert_allclose(written_means(maps), means, atol=1e-6)
    holm = multipletests(stats.ttest_1samp(means, 0).pvalue, method="holm")[1]
    path = only(maps.folder, "task-x_space-fsLR_contrast-a_regions.tsv")
    np.testing.assert_allclose(read_table(path)["p_fwe"], holm, rtol=1e-4)


@pytest.mark.slow
def test_a_dlabel_file_gives_the_regions_of_cifti_maps(maps):
    study, labels, axes = maps.study, np.arange(30) // 10, nb.cifti2.cifti2_axes
    places = axes.BrainModelAxis.from_surface(np.arange(30), 32, "CortexLeft")
    table = {i: (name, (0, 0, 0, 1)) for i, name in enumerate(["???", "V1", "V2"])}
    atlas = study.root / "visual.dlabel.nii"
    nb.Cifti2Image(np.float32([labels]), (axes.LabelAxis(["x"], [table]), places)).to_filename(
        atlas
    )
    effects = study.rng.normal(size=(12, 30)).astype(np.float32)
    for who, values in zip(PEOPLE, effects, strict=True):
        ending = "space-fsLR_contrast-a_stat-effect_statmap.dscalar.nii"
        path = study.path(study.prep, f"{who}_task-x", ending)
        path.parent.mkdir(parents=True)
        nb.Cifti2Image(values[None], (axes.ScalarAxis(["x"]), places)).to_filename(path)
    maps.run("--regions", atlas, *PARAMETRIC)
    np.testing.assert_allclose(written_means(maps)["V2"], effects[:, 20:].mean(axis=1), atol=1e-6)


@pytest.mark.slow
def test_a_dlabel_file_is_split_by_hemisphere_unless_it_is_a_mask(maps):
    study, axis = maps.study, nb.cifti2.BrainModelAxis
    places = axis.from_surface(np.arange(4), 4, "CortexLeft")
    places += axis.from_surface(np.arange(4), 4, "CortexRight")
    for i, name in enumerate(["ThalamusLeft", "ThalamusRight", "BrainStem"]):
        places += axis(name, np.array([[i, 0, 0]]), None, np.eye(4), (3, 1, 1))
    effects = study.rng.normal(size=(12, 11)).astype(np.float32)
    for who, values in zip(PEOPLE, effects, strict=True):
        ending = "space-fsLR_contrast-a_stat-effect_statmap.dscalar.nii"
        path = study.path(study.prep, f"{who}_task-x", ending)
        write_cifti(path, nb.cifti2.ScalarAxis(["x"]), [values], places)
    labels = np.array([1, 1, 2, 0, 0, 1, 1, 1, 3, 3, 4])
    names = ["V1", "V2", "thalamus", "stem"]
    atlas = write_dlabel(study.root / "a.dlabel.nii", labels, names, places)
    maps.run("--regions", atlas, *PARAMETRIC)
    members = {"L_V1": [0, 1], "L_V2": [2], "L_thalamus": [8]}
    members |= {"R_V1": [5, 6, 7], "R_thalamus": [9], "stem": [10]}
    assert list(written_means(maps)) == list(members)
    expected = np.column_stack([effects[:, own].mean(axis=1) for own in members.values()])
    np.testing.assert_allclose(written_means(maps), expected, atol=1e-6)
    np.testing.assert_allclose(read_table(only(maps.folder, "*_regions.tsv"))["coverage"], 1)

    mask = write_dlabel(study.root / "b.dlabel.nii", labels == 1, ["V1"], places)
    maps.run("--regions", mask, *PARAMETRIC)
    whole = effects[:, labels == 1].mean(axis=1)
    np.testing.assert_allclose(written_means(maps)["V1"], whole, atol=1e-6)
