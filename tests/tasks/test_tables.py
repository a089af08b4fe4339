import numpy as np
import pytest
from pandera.errors import SchemaError

from polyrate.analysis.estimation.tables import ParquetStream
from polyrate.schemas import results

ONES = np.ones(2)


@pytest.mark.parametrize(
    "fault", [{"time": ONES}, {"k": np.nan * ONES}, {"k_sd": -ONES}, {"k": None}], ids=str
)
def test_a_block_that_breaks_its_schema_is_not_written(tmp_path, fault):
    sound = {"time": np.arange(2.0), "k": ONES, "k_sd": ONES}
    with (
        pytest.raises(SchemaError),
        ParquetStream(tmp_path, "table", results.banded(["k"])) as table,
    ):
        table.add({name: x for name, x in (sound | fault).items() if x is not None})
    assert not (tmp_path / "table.parquet").exists()
