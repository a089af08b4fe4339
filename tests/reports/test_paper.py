"""The findings follow the numbers: the paper's own figures agree with it, and others do not."""

from polyrate.reports import paper
from polyrate.schemas.summary import ParameterResult, Summary
from polyrate.tasks.batch.reproduce import RUNS, conclude, write_examples


def run(errors, ratios=None, **baselines):
    parameters = {
        name: ParameterResult(value=ratio, sd=0.01, identified=True, start=0.7, true=1.0)
        for name, ratio in (ratios or {}).items()
    }
    return Summary(verdict="good", errors=errors, parameters=parameters, baselines=baselines)


def outcomes(runs):
    return [finding.agrees for found in paper.findings(runs).values() for finding in found]


def as_in_the_paper():
    fused, alone = ({f"EA_{m}": r for m, r in enumerate(x, 1)} for x in paper.RIGIDITIES.values())
    return {
        "two-storey-50hz": run({"u_1": 1.5, "v_2": 1.9}, df1={"u_1": 4.2}, df2={"v_1": 4.9}),
        "two-storey-30hz": run({"u_2": 1.9}),
        "truss-fused": run({"strain_2": 5.0}, fused),
        "truss-acceleration": run({"strain_2": 30.0}, alone),
        "four-storey-collocated": run({"u_2": 7.33}, {"k_1": 1}, df1={"u_2": 2}, df2={"u_2": 1.7}),
        "four-storey-non-collocated": run({"u_2": 7.26}),
        "four-storey-single-rate": run({}, {"k_1": 1.01}),
        "beam-200hz": run({"u_6_y": 4.0, "f_hammer": 11.0}, {"EI": 1.01}),
        "beam-2000hz": run({"u_6_y": 3.0, "f_hammer": 9.0}, {"EI": 1.0}),
    }


def test_the_papers_own_figures_agree_with_it():
    assert outcomes(as_in_the_paper()) == [True] * 11


def test_contrary_figures_differ():
    runs = {
        "two-storey-50hz": run({"u_1": 3.0}, df1={"u_1": 1.0}, df2={"v_1": 4.9}),
        "truss-fused": run({"strain_2": 5.0}, {"EA_1": 0.6}),
        "truss-acceleration": run({"strain_2": 5.0}, {"EA_1": 1.001}),
        "four-storey-collocated": run({"u_2": 1.0}, {"k_1": 0.9}, df1={"u_2": 2}, df2={"u_2": 0.5}),
        "beam-200hz": run({"u_6_y": 4.0, "f_hammer": 50.0}, {"EI": 0.9}),
    }
    assert outcomes(as_in_the_paper() | runs) == [False] * 11


def test_runs_that_failed_decide_nothing_and_the_page_says_why(tmp_path):
    runs = dict.fromkeys(RUNS, Summary(verdict="failed", warnings=["It diverged."]))
    metrics = conclude(write_examples(tmp_path / "examples"), runs, tmp_path)
    assert metrics == {"findings/agree": 0, "findings/differ": 0, "findings/untested": 11}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "11 could not be tested" in page
    assert page.count("It diverged.") == len(RUNS)
