import pandas as pd
import pytest
from small_frame import write_case

from polyrate.schemas.summary import ParameterResult, SensorResult, Summary
from polyrate.tasks.batch.compare import rank, variants, write_table
from polyrate.tasks.job import Job


@pytest.fixture
def ranked(tmp_path):
    def ranked(summaries):
        tables = "".join(f'[configurations."{name}"]\n' for name in summaries)
        whole = Job(write_case(tmp_path, "ranking", tables), tmp_path)
        return rank(whole, variants(whole, drop_each=False), summaries)

    return ranked


def result(sd=1.0, held_out=None, identified=True, verdict="good", **errors):
    k = ParameterResult(value=100, sd=sd, identified=identified, start=100)
    sensors = {"top": SensorResult(samples=9, holdout=True, rms_percent=held_out)}
    return Summary(verdict=verdict, steps=9, parameters={"k": k}, sensors=sensors, errors=errors)


def order(comparison):
    return "".join(row.configuration for row in comparison.ranking)


def test_with_a_reference_the_error_on_the_common_states_decides(ranked):
    lost = Summary(verdict="failed")
    comparison = ranked({"a": lost, "b": result(0.1, u=2), "c": result(5, u=1, bias=90)})
    assert (order(comparison), comparison.basis, comparison.failed) == ("cba", "error", ["a"])


def test_without_one_spread_and_held_out_error_count_alike(ranked):
    comparison = ranked({"a": result(1, 9), "b": result(4, 1), "c": result(8, 2)})
    assert [(r.configuration, r.score) for r in comparison.ranking] == [
        ("b", 2),
        ("a", 3),
        ("c", 4),
    ]


def test_a_small_spread_does_not_outrank_a_sound_result(ranked):
    wrong, partial = result(0.01, verdict="failed"), result(0.1, identified=False)
    comparison = ranked({"a": wrong, "b": partial, "c": result(1)})
    assert order(comparison) == "cba"
    assert comparison.ranking[1].unidentified == ["k"]


def test_intervals_that_cannot_be_trusted_do_not_outrank_wider_ones_that_can(ranked):
    assert order(ranked({"a": result(0.1, verdict="doubtful"), "b": result(3)})) == "ba"


def test_a_name_is_never_a_formula_in_the_table(ranked, tmp_path):
    write_table(ranked({"=1+1": result(1), "a, b": result(2)}), tmp_path / "table.csv")
    assert list(pd.read_csv(tmp_path / "table.csv")["configuration"]) == ["'=1+1", "a, b"]
