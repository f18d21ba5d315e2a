"""Model files of the draft, which has Steps in place of Nodes."""

from bidsapp.model_files.schema import read_model
from tests.studies import write_json


def test_a_last_step_with_only_an_intercept_is_kept(tmp_path):
    steps = [{"Level": "run", "Model": {"X": ["a"]}}, {"Level": "subject"}, {"Level": "dataset"}]
    model = read_model(write_json(tmp_path / "model.json", {"Name": "m", "Steps": steps}))
    assert [node.level for node in model.nodes] == ["run", "dataset"]
