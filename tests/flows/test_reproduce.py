import json
import re
from dataclasses import replace

import pytest
from servers import polyrate

from polyrate.flows.reproduce import reproduce
from polyrate.reports.page import percent
from polyrate.tasks.batch.reproduce import RUNS, paper_jobs


def test_two_of_the_runs_give_a_page_and_a_family_in_mlflow(tmp_path, mlflow_runs, monkeypatch):
    def most_without_data(examples):
        jobs = paper_jobs(examples)
        return jobs | {
            name: replace(jobs[name], record_path=tmp_path / "no") for name in [*RUNS][2:]
        }

    monkeypatch.setattr("polyrate.flows.reproduce.paper_jobs", most_without_data)
    page = reproduce(tmp_path).read_text(encoding="utf-8")
    found = json.loads((tmp_path / "two-storey-30hz/summary.json").read_text())
    assert (found["steps"], found["verdict"]) == (15_601, "good")
    assert ">agrees<" in page
    assert found["run_id"] in [run["run_id"] for run in mlflow_runs("paper")]


@pytest.mark.slow
def test_one_command_runs_the_papers_examples_and_logs_them(tmp_path, mlflow_runs):
    done = polyrate("reproduce", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    found = {name: json.loads((tmp_path / name / "summary.json").read_text()) for name in RUNS}

    assert found["two-storey-30hz"]["steps"] == 15_601
    assert max(found["two-storey-50hz"]["errors"].values()) < 1
    assert max(found["four-storey-non-collocated"]["errors"].values()) < 2
    assert all(abs(p["error_percent"]) < 0.5 for p in found["truss-fused"]["parameters"].values())
    for rate in (200, 2000):
        assert abs(found[f"beam-{rate}hz"]["parameters"]["EI"]["error_percent"]) < 0.5
    assert found["beam-200hz"]["errors"]["f_hammer"] < 20
    assert [found[f"beam-{r}hz"]["sensors"]["gauge_1"]["samples"] for r in (200, 2000)] == [
        601,
        6001,
    ]

    assert "simulated stand-ins" in page
    assert "no result" not in page
    assert percent(found["four-storey-collocated"]["baselines"]["df2"]["u_2"]) in page
    links = re.findall(r'<a href="([^"]+)"', page)
    assert len(links) == len(RUNS)
    assert all((tmp_path / link).is_file() for link in links)

    runs = mlflow_runs("paper")[: 1 + len(RUNS)]
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run["tags"]]
    assert len(runs) == 1 + len(RUNS)
    assert parent["metrics"]["findings/agree"] == page.count(">agrees<")
