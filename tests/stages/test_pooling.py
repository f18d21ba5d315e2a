"""Group stages on a study whose people's results lie in several datasets."""

import shutil

import pytest
from scipy import stats

from tests.stages.test_nulledge import Cohort
from tests.stages.test_secondlevel import PARAMETRIC, Maps, close
from tests.studies import write_json

pytestmark = pytest.mark.slow


def spread(study, tool=lambda person: "Tool"):
    """Move each person into a dataset of their own, and give the parent of those."""
    for folder in study.prep.glob("sub-*"):
        own = study.root / "jobs" / f"job-{folder.name[:3:-1]}"
        about = {"DatasetType": "derivative", "GeneratedBy": [{"Name": tool(folder.name)}]}
        write_json(own / "dataset_description.json", about)
        folder.rename(own / folder.name)
    return study.root / "jobs"


@pytest.fixture
def maps(study, boldalign):
    return Maps(study, boldalign)


def test_a_dataset_for_each_person_gives_the_whole_groups_test(maps):
    effects = maps.add(maps.noise())
    maps.run(*PARAMETRIC, "--derivatives", spread(maps.study))
    close(maps.read("t"), stats.ttest_1samp(effects, 0).statistic)


def test_another_tools_maps_do_not_join(maps):
    effects = maps.add(maps.noise())
    jobs = spread(maps.study, lambda person: "Other" if person == "sub-12" else "Tool")
    assert "sub-12" in maps.run(*PARAMETRIC, "--derivatives", jobs).err
    close(maps.read("t"), stats.ttest_1samp(effects[:11], 0).statistic)


def test_a_dataset_that_shares_people_is_passed_over_and_its_own_are_named(maps):
    maps.add(maps.noise(), "ses-1_task-x")
    maps.add(maps.noise()[:1], "ses-2_task-x")
    older = shutil.copytree(maps.study.prep, maps.study.root / "older")
    for folder in maps.study.prep.glob("sub-*"):
        shutil.rmtree(folder)
    effects = maps.add(maps.noise()[:11], "ses-1_task-x")
    said = maps.run(*PARAMETRIC, "--derivatives", older).err
    assert f"sub-01 ses-2, sub-12 ses-1 in {older} are not used" in said
    close(maps.read("t"), stats.ttest_1samp(effects, 0).statistic)


def test_matrices_in_a_dataset_for_each_person(tmp_path, boldalign):
    together, apart = Cohort(tmp_path / "together"), Cohort(tmp_path / "apart")
    boldalign(*together.test())
    boldalign(*apart.test("--derivatives", spread(apart)))
    for column in ("r", "p"):
        assert apart.stats()[column].tolist() == together.stats()[column].tolist()
