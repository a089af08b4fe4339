import numpy as np
import pandas as pd
from small_frame import read_json, write_case

from polyrate.flows import compare_configurations
from polyrate.tasks import job
from polyrate.tracking.folders import safe_name

ODD = "../<b>camera's $x$ [1]"
CONFIGURATIONS = f"""
[configurations]
"{ODD}" = {{ sensors = ["camera"], rates = {{ camera = 12.5 }} }}
fused = {{ sensors = ["*"] }}
"""


def test_configurations_are_children_ranked_by_their_errors(mlflow_runs, tmp_path, monkeypatch):
    reads, ingest = [], job.ingest
    monkeypatch.setattr(job, "ingest", lambda *given: reads.append(given) or ingest(*given))
    name, out = "it's a `test` %", tmp_path / "out"
    result = compare_configurations(
        write_case(tmp_path, name, CONFIGURATIONS), out=out, drop_each=True
    )
    assert len(reads) == 1

    table = pd.read_csv(out / "comparison.csv", index_col="configuration")
    names = {ODD, "fused", "without_acc_1", "without_acc_2", "without_camera"}
    assert set(table.index) == names
    truth, measured = pd.read_parquet(tmp_path / "truth/states.parquet")[["u_1", "u_2"]], []
    for each in table.index:
        states = pd.read_parquet(out / safe_name(each) / "states.parquet")[truth.columns]
        measured.append(
            np.mean(np.linalg.norm(states - truth, axis=0) / np.linalg.norm(truth, axis=0))
        )
    assert measured == sorted(measured)
    assert np.allclose(table["error_percent"], 100 * np.array(measured), rtol=0.01)
    worth = table.loc["without_acc_2", "score"] / table.loc["fused", "score"]
    assert np.isclose(table.loc["without_acc_2", "worth"], worth)
    assert set(read_json(out / "without_camera/summary.json")["sensors"]) == {"acc_1", "acc_2"}

    children = {run["run_name"]: run for run in mlflow_runs(name)}
    assert children.pop("compare")["run_id"] == result.run_id
    assert set(children) == names
    for each, run in children.items():
        assert run["tags"]["mlflow.parentRunId"] == result.run_id
        assert run["run_id"] == read_json(out / safe_name(each) / "summary.json")["run_id"]
        assert np.isclose(run["metrics"]["mean_error_percent"], table.loc[each, "error_percent"])
    assert "<b>camera" not in (out / "report.html").read_text(encoding="utf-8")
