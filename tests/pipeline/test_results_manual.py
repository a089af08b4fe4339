"""docs/results.md names everything that a run writes."""

import re
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from rig import rig

from polyrate.schemas import summary
from polyrate.schemas.findings import Finding

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/results.md").read_text(encoding="utf-8")
MODELS = [
    summary.Summary,
    summary.ParameterResult,
    summary.SensorResult,
    summary.InputResult,
    summary.Event,
    summary.OutputResult,
    summary.Rainflow,
    summary.ElementResult,
    summary.PooledRecord,
    Finding,
]


def test_the_codes_of_the_findings_are_those_of_the_manual():
    source = "".join(file.read_text("utf-8") for file in (ROOT / "analysis").rglob("*.py"))
    listed = re.findall(
        r"^\| `(\w+)` \|", MANUAL.partition("## Findings")[2].split("\n## ")[0], re.M
    )
    assert sorted(listed) == sorted(set(re.findall(r'\bfinding\(\s*"(\w+)"', source)))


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
