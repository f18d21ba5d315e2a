"""The affine model's templates: the saved mean, and the iterated one."""

import numpy as np
import pytest

from tests.stages.test_register import FLAT, SHIFTS, Maps
from tests.studies import only, read_image, read_sidecar

pytestmark = pytest.mark.slow

TWO = "--participant-label", "02"


@pytest.fixture
def maps(tmp_path):
    """Sixteen participants, of whom all but the first four lie at the centre."""
    maps = Maps(tmp_path)
    for number in range(5, 17):
        maps.add(f"{number:02}", matrix=np.eye(4))
    return maps


def test_a_large_group_shares_one_mean_that_leaves_each_out(maps, boldalign, tmp_path):
    boldalign(*maps.command(), *FLAT, *TWO)
    np.testing.assert_allclose(maps.matrix()[:3, 3], SHIFTS["02"], atol=0.5)
    paths = sorted(maps.root.glob("sub-*/func/*effect_statmap.nii.gz"))
    others = np.array([read_image(path) for path in paths if "sub-02" not in path.name])
    expected = np.average(others, axis=0, weights=1 / others.var(axis=(1, 2, 3)))
    used = read_image(maps.find("*_desc-reference_template.nii.gz"))
    assert np.isfinite(used).sum() == used[..., 0].size  # the slice
    np.testing.assert_allclose(used[np.isfinite(used)], expected[np.isfinite(used)], atol=1e-4)
    about = read_sidecar(maps.find("*_xfm.txt"))
    assert len(about["ReferenceParticipants"]) == 15 and "02" not in about["ReferenceParticipants"]

    said = boldalign(*maps.command(), *FLAT, "--participant-label", "03").err
    assert "1 done, 1 skipped" in said

    template = only(maps.out / "group", "*_desc-affine_template.nii.gz")
    maps.add("17", matrix=np.eye(4) + np.outer([0, 3, 0, 0], [0, 0, 0, 1]))
    boldalign(*maps.command(), *FLAT, "--participant-label", "17", "--reference", template)
    np.testing.assert_allclose(maps.matrix("17")[:3, 3], [0, 3, 0], atol=0.5)
    later = read_sidecar(maps.find("*_xfm.txt", "17"))
    assert later["Reference"] == about["Reference"]
    assert about["InReference"] and not later["InReference"]

    maps.add("17", "b", matrix=np.eye(4))
    flags = "--participant-label", "17", "--reference", template, "--register-contrast", "b"
    assert "is a template of a" in boldalign(*maps.command(), *FLAT, *flags, code=64).err


@pytest.mark.parametrize("flag", ["--reference=iterated", "--register-posterior=calibrated"])
def test_the_iterated_template_stays_within_reach(maps, boldalign, flag):
    plan = boldalign(*maps.command(), *FLAT, *TWO, flag, "--dry-run").out
    assert "leave-one-out template of a in 16 people" in plan and "a template of" not in plan


def test_a_small_group_may_ask_for_the_mean(tmp_path, boldalign):
    command = *Maps(tmp_path).command(), *FLAT, *TWO, "--dry-run"
    assert "a template of" not in boldalign(*command).out
    assert "a template of a in 4" in boldalign(*command, "--reference", "mean").out
