"""docs/results.md names everything that a run writes."""

import re
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from rig import rig

from polyrate.schemas import summary

MANUAL = (Path(__file__).parents[2] / "docs/results.md").read_text(encoding="utf-8")
MODELS = [
    summary.Summary,
    summary.ParameterResult,
    summary.SensorResult,
    summary.InputResult,
    summary.Event,
    summary.OutputResult,
    summary.Rainflow,
    summary.ElementResult,
]


@pytest.mark.parametrize("model", MODELS)
def test_every_key_of_the_summary_is_explained(model):
    assert [key for key in model.model_fields if f"`{key}`" not in MANUAL] == []


def test_every_column_is_explained_and_every_file_has_a_version(tmp_path):
    r = rig()
    r.run(tmp_path)
    columns = {re.sub(r"_\d(_sd)?$", "_<dof>", name) for name in [*r.states, *r.sensors]}
    assert [name for name in columns if f"`{name}`" not in MANUAL] == []
    versions = [pq.read_schema(file).metadata[b"polyrate.format"] for file in tmp_path.iterdir()]
    assert versions == [b"1"] * 5
