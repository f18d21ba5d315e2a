import pytest

from bidsapp.errors import DataError
from bidsapp.messages import silenced
from bidsapp.stages.common.sample import GroupSample


def test_a_sample_keeps_its_order_and_each_first_reason():
    sample = GroupSample(("04", "01", "03", "02")).without({"03": "n/a for age"}.get)
    sample = sample.without({"03": "lacks edges", "01": "lacks edges"}.get)
    assert sample.sidecar() == {
        "Participants": ["sub-04", "sub-02"],
        "ExcludedParticipants": {"sub-03": "n/a for age", "sub-01": "lacks edges"},
    }
    assert sample.table().rows == [("sub-03", "n/a for age"), ("sub-01", "lacks edges")]
    sample.require(2, "The test")
    with pytest.raises(DataError, match=r"needs 3 participants or more, and has 2.*sub-03 \(n/a"):
        sample.require(3, "The test")


def test_a_common_reason_does_not_hide_a_rare_one():
    left_out = {str(i): "has no map" for i in range(500)} | {"last": "n/a for age"}
    with silenced() as notices:
        GroupSample(("01",)).warn_of_left_out()
        GroupSample(("01",), left_out).warn_of_left_out()
    (notice,) = notices
    assert notice.text.endswith("and 470 more (has no map), sub-last (n/a for age).")
