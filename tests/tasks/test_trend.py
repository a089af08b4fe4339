"""From an archive's results to its changes, its page and its alarms."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from small_frame import write_study

from polyrate.reports.trend import write_trend
from polyrate.schemas.archive import Change
from polyrate.schemas.errors import InputError
from polyrate.schemas.summary import ParameterResult, Summary
from polyrate.tasks.archive.alarms import unannounced
from polyrate.tasks.archive.circumstances import date_in
from polyrate.tasks.archive.index import Result
from polyrate.tasks.archive.ledger import Archive, Ledger
from polyrate.tasks.archive.notes import Alarm, Notes
from polyrate.tasks.archive.trend import Trend
from polyrate.tracking.outbox import Provenance

AIR = '[conditions.air]\ntype = "temperature"\nfile = "weather.csv"\n'


def result(k, verdict="good", identified=True, sd=1.0, random_sd=None, **more):
    own = ParameterResult(value=k, sd=sd, random_sd=random_sd, identified=identified, start=90)
    modes = {"frequencies_hz": [abs(k) ** 0.5], "frequencies_sd_hz": [0.01]}
    summary = Summary(
        verdict=verdict, steps=9, warnings=["It is rough."], parameters={"k": own}, **modes, **more
    )
    return Result.of(Provenance(experiment="tower", name="day"), summary)


@pytest.fixture
def trend(tmp_path):
    def of(results, more=""):
        archive = Archive(write_study(tmp_path, "tower", more), tmp_path / "all", tmp_path)
        vars(archive).update(
            records=dict.fromkeys(results), ledger=Ledger(Notes(), results=results)
        )
        return Trend(archive)

    return of


@pytest.fixture
def changes(trend):
    def of(values, verdicts=None, **more):
        verdicts = verdicts or {}
        days = enumerate(values, 1)
        summary = trend(
            {f"day {i}": result(k, verdicts.get(i, "good"), **more) for i, k in days}
        ).summary
        return [(c.record, c.parameter, round(c.percent)) for c in summary.changes]

    return of


def test_a_change_names_the_parameter_and_no_frequency(changes):
    assert changes([100] * 8 + [90] * 4) == [("day 9", "k", -10)]


def test_a_parameter_may_be_negative_or_change_its_sign(changes):
    assert changes([-100] * 8 + [-90] * 4) == [("day 9", "k", -10)]
    assert [record for record, *_ in changes([20] * 8 + [-5] * 4, sd=0.2)] == ["day 9"]
    assert changes([0] * 12, sd=0) == changes([]) == []


def test_an_error_that_all_records_share_hides_no_change(changes):
    values = [100] * 8 + [97] * 4
    assert changes(values, sd=5.0) == []
    assert changes(values, sd=5.0, random_sd=0.2) == [("day 9", "k", -3)]


def test_poor_records_and_unidentified_parameters_raise_no_alarm(changes):
    values = [100] * 8 + [90] * 4
    assert changes(values, {10: "doubtful", 11: "failed"}) == []
    assert changes(values, identified=False) == []


def test_a_doubtful_record_dates_a_change_only_if_it_is_at_the_new_level(changes):
    assert changes([100] * 8 + [90] * 4, {9: "doubtful"}) == [("day 9", "k", -10)]
    assert changes([100] * 7 + [60] + [90] * 4, {8: "doubtful"}) == [("day 9", "k", -10)]


def test_doubtful_records_count_only_where_they_are_the_rule(changes):
    values, days = [100] * 8 + [90] * 4, range(1, 13)
    assert changes(values, dict.fromkeys(days[3:], "doubtful")) == [("day 9", "k", -10)]
    assert changes(values, dict.fromkeys(days[4:], "doubtful")) == []
    assert changes(values, dict.fromkeys(days, "failed")) == []


def page(found, out):
    summary, table, names = found.summary, found.table, found.order
    folders, why = {name: name for name in names}, dict.fromkeys(names, "It is rough.")
    write_trend("tower", table, summary, found.dependences, folders, names[:1], why, out)
    return (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("doubtful", "counts"), [(2, False), (3, True)])
def test_the_summary_and_the_page_say_when_doubtful_records_count(
    trend, tmp_path, doubtful, counts
):
    verdicts = ["failed"] + ["doubtful"] * doubtful
    found = trend({str(day): result(100, verdict) for day, verdict in enumerate(verdicts)})
    assert (found.summary.doubtful_counts, len(found.summary.poor)) == (counts, 1 if counts else 3)
    assert ("More than two thirds" in page(found, tmp_path)) == counts


def test_records_with_dates_are_taken_in_order_of_time(trend):
    names = [f"event {letter}" for letter in "AZBYCXDWEVFU"]
    days = [datetime(2025, 1, 1) + timedelta(day) for day in range(12)]
    results = zip(names, [100] * 8 + [90] * 4, days, strict=True)
    found = trend({name: result(k, start=day) for name, k, day in sorted(results)})
    assert found.order == names
    assert [change.record for change in found.summary.changes] == ["event E"]


@pytest.mark.parametrize(
    ("name", "date", "seconds"),
    [
        ("2025-03-04", datetime(2025, 3, 4), 86400),
        ("pier2_20250304_13", datetime(2025, 3, 4, 13), 3600),
        ("2025-03-04T13-20-05Z", datetime(2025, 3, 4, 13, 20, 5), 0),
        ("202503041320", datetime(2025, 3, 4, 13, 20), 0),
        ("2025-02-30", None, 0),
        ("04-03-2025", None, 0),
        ("run 1202503041", None, 0),
    ],
)
def test_the_date_in_a_name(name, date, seconds):
    assert date_in(name) == (date, seconds)


def warm_and_cold(tmp_path, days=40, readings=40):
    """Daily records whose stiffness follows the air, and loses 2% from the 30th."""
    dates = pd.date_range("2025-04-01", periods=days).strftime("%Y-%m-%d")
    air = np.random.default_rng(0).uniform(2, 25, days)
    (tmp_path / "all").mkdir()
    table = pd.DataFrame({"date": dates, "air [degF]": 32 + 1.8 * air})
    table[:readings].to_csv(tmp_path / "all/weather.csv", index=False)
    stiffness = 100 * np.exp(-0.004 * air) * np.where(np.arange(days) < 29, 1, 0.98)
    return {date: result(k, sd=0.1) for date, k in zip(dates, stiffness, strict=True)}, air


def test_conditions_come_from_one_file_for_the_whole_archive(trend, tmp_path):
    results, air = warm_and_cold(tmp_path)
    assert trend(results).summary.changes == []
    found = trend(results, AIR)
    rows = found.table.query("parameter == 'k'")
    np.testing.assert_allclose(rows["condition_air"], air)
    (change,) = found.summary.changes
    assert change.record == "2025-04-30"
    assert change.interval[0] < -2 < change.interval[1] < -1.7
    assert np.ptp(rows["compensated"][:29]) < 0.05
    text = page(found, tmp_path)
    assert str(change) in text
    assert "Each parameter against air" in text
    assert "2025-04-01/report.html" in text and "2025-04-02/summary.json" in text


def test_weather_that_stops_is_not_passed_over_in_silence(trend, tmp_path):
    results, _ = warm_and_cold(tmp_path, readings=28)
    summary = trend(results, AIR).summary
    assert (summary.changes, list(summary.unknown)) == ([], list(results)[28:])
    assert "latest records have no value of conditions.air" in summary.warnings[0]

    undated = {f"day {i}": one for i, one in enumerate(results.values())}
    assert "needs their dates" in trend(undated, AIR).summary.warnings[0]
    (tmp_path / "all/weather.csv").write_text("time,air [degC]\n0,3\n0.5,4\n")
    with pytest.raises(InputError, match=r"weather\.csv.*needs dates"):
        trend(results, AIR)


def test_a_fault_in_the_shared_file_is_named_though_some_records_do_without_it(trend, tmp_path):
    results, air = warm_and_cold(tmp_path)
    (tmp_path / "all/weather.csv").write_text("time,air [degC]\n0,3\n0.5,4\n")
    for own, degrees in zip(results.values(), air, strict=True):
        own.conditions = {"air": degrees}
    assert trend(results, AIR).summary.warnings == []  # nobody needs it
    results["2025-04-05"].conditions = {}
    summary = trend(results, AIR).summary
    assert (list(summary.unknown), len(summary.changes)) == (["2025-04-05"], 1)
    assert "weather.csv" in summary.warnings[0] and "needs dates" in summary.warnings[0]


def test_a_change_is_announced_once_though_later_records_redraw_it():
    order = [str(day) for day in range(100)]
    raised = [Alarm(record="40", parameter="k", percent=-2, latest="50")]

    def new(*changes):
        found = [Change(record=r, parameter=p, percent=size) for r, p, size in changes]
        return [change.record for change in unannounced(found, raised, order)]

    assert new(("42", "k", -2.2)) == new(("10", "k", -3.5)) == []
    assert new(("20", "k", -2), ("41", "k", -2), ("70", "k", -2)) == ["20", "70"]
    assert new(("70", "k", -2)) == ["70"]
    assert new(("40", "k", -4.5)) == new(("40", "k", 2)) == new(("40", "c", -2)) == ["40"]

    slow = {"parameter": "k", "percent": -2, "kind": "gradual"}
    earlier = [Alarm(record="10", latest="50", **slow)]
    assert unannounced([Change(record="70", **slow)], earlier, order) == []
