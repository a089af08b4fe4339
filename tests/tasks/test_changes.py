from types import SimpleNamespace

import numpy as np
import pytest

from polyrate.reports.trend import write_trend
from polyrate.schemas.summary import ParameterResult, Summary
from polyrate.tasks.archive.changes import find_steps
from polyrate.tasks.archive.ledger import Ledger, Notes
from polyrate.tasks.archive.trend import find_changes, summarise, trend_table


def firsts(levels, seed=0, scatter=0.01, sd=0.01):
    values = np.asarray(levels) + np.random.default_rng(seed).normal(0, scatter, len(levels))
    return [step.first for step in find_steps(values, np.full(len(levels), sd), among=7)]


@pytest.mark.parametrize("seed", range(20))
def test_a_loss_is_dated_to_its_first_record(seed):
    assert firsts([1] * 8 + [0.9] * 4, seed) == [8]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([1] * 12, []),
        ([1] * 8 + [0.5] + [1] * 3, []),
        ([1] * 8 + [0.9] * 2 + [1] * 4, []),
        ([1] * 8 + [0.9] * 2, []),
        ([1] * 8 + [0.9] * 3, [8]),
        ([1] * 3 + [0.5] + [1] * 4 + [0.9] * 4, [8]),
        ([1] * 8 + [0.9] * 8 + [0.8] * 8, [8, 16]),
        ([1] * 8 + [0.9] * 8 + [1] * 8, [8, 16]),
        ([1] * 700 + [0.95] * 300, [700]),
        ([1] * 500 + [0.99] * 500, []),
        ([], []),
    ],
)
def test_only_lasting_changes_beyond_the_scatter_count(levels, expected):
    assert firsts(levels) == expected


def test_the_larger_of_the_scatter_and_the_records_own_sd_counts():
    levels = [1] * 8 + [0.98] * 4
    assert firsts(levels, scatter=0.001, sd=0.001) == [8]
    assert firsts(levels, scatter=0.001, sd=0.02) == []
    assert firsts(levels, scatter=0.02, sd=0.001) == []


def test_identical_records_with_no_sd_are_no_change():
    assert firsts([1] * 40, scatter=0, sd=0) == firsts([0] * 40, scatter=0, sd=0) == []


def test_a_slow_decline_is_found():
    assert firsts(np.r_[np.ones(60), np.linspace(1, 0.8, 100)])


def test_false_alarms_are_rare():
    assert sum(bool(firsts([1] * 12, seed, sd=0.004)) for seed in range(1000)) <= 5
    assert not any(firsts([1] * 1000, seed) for seed in range(7))


def changes(values, verdicts=None, identified=True):
    results = {
        f"day {day}": Summary(
            verdict=(verdicts or {}).get(day, "good"),
            parameters={"k": ParameterResult(value=k, sd=1, identified=identified, start=90)},
            frequencies_hz=[k**0.5],
            frequencies_sd_hz=[0.01],
        )
        for day, k in enumerate(values, 1)
    }
    return [(c.record, c.parameter, c.percent) for c in find_changes(trend_table(results))]


def test_a_change_names_the_parameter_and_no_frequency():
    assert changes([100] * 8 + [90] * 4) == [("day 9", "k", -10)]


def test_poor_records_and_unidentified_parameters_raise_no_alarm():
    values = [100] * 8 + [90] * 4
    assert changes(values, {10: "doubtful", 11: "failed"}) == []
    assert changes(values, identified=False) == []


def test_a_doubtful_record_dates_a_change_only_if_it_is_at_the_new_level():
    assert changes([100] * 8 + [90] * 4, {9: "doubtful"}) == [("day 9", "k", -10)]
    assert changes([100] * 7 + [60] + [90] * 4, {8: "doubtful"}) == [("day 9", "k", -10)]


def test_doubtful_records_count_only_where_they_are_the_rule():
    values, days = [100] * 8 + [90] * 4, range(1, 13)
    assert changes(values, dict.fromkeys(days[3:], "doubtful")) == [("day 9", "k", -10)]
    assert changes(values, dict.fromkeys(days[4:], "doubtful")) == []
    assert changes(values, dict.fromkeys(days, "failed")) == []


@pytest.mark.parametrize(("doubtful", "counts"), [(2, False), (3, True)])
def test_the_summary_and_the_page_say_when_doubtful_records_count(tmp_path, doubtful, counts):
    verdicts = ["failed"] + ["doubtful"] * doubtful
    results = {
        str(day): Summary(verdict=verdict, frequencies_hz=[2.0], warnings=["It is rough."])
        for day, verdict in enumerate(verdicts)
    }
    ledger = Ledger(Notes(), results=results)
    trend = trend_table(results)
    summary = summarise(SimpleNamespace(ledger=ledger, records=results, out=tmp_path), trend)
    assert (summary.doubtful_counts, len(summary.poor)) == (counts, 1 if counts else 3)
    warnings = {day: result.warnings for day, result in results.items()}
    write_trend("tower", trend, summary, {day: day for day in results}, warnings, tmp_path)
    assert ("More than two thirds" in (tmp_path / "report.html").read_text("utf-8")) == counts
