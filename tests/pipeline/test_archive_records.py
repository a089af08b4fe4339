"""What an archive asks of one record's estimate: a warm start, and the sd that varies."""

import numpy as np
import pandas as pd
import pytest
from small_frame import write_record, write_study

from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.estimators.inference.linear.infer import warm_start
from polyrate.tasks.job import Job


def analysed(study, start=None, spoil=None, **record):
    file = study.parent / "data.parquet"
    write_record(file, **record)
    if spoil:
        pd.read_parquet(file).assign(**spoil).to_parquet(file)
    found = estimate(Job(study, file).aligned, start=start)
    return found.fit, evaluate(found)


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("warm"), "warm")
    return study, warm_start(analysed(study, seed=0)[0])


def test_a_warm_start_ends_where_the_search_does(warm):
    record = {"seed": 1, "stiffness": (1.05e4, 0.9e4)}
    (fit, quick), (_, searched) = analysed(*warm, **record), analysed(warm[0], **record)
    assert not fit.searched
    for name, p in searched.parameters.items():
        assert quick.parameters[name].value == pytest.approx(p.value, abs=0.3 * p.sd)
        assert quick.parameters[name].sd == pytest.approx(p.sd, rel=0.1)
    assert [file.name for file in warm[0].parent.glob("*.parquet")] == ["data.parquet"]


def test_a_record_unlike_the_start_is_searched(warm):
    fit, summary = analysed(*warm, seed=2, stiffness=(1e4, 5e3))
    assert fit.searched
    assert summary.parameters["k_2"].value == pytest.approx(5e3, rel=0.01)

    fit, summary = analysed(*warm, {"acc_2": lambda table: -table["acc_2"]}, seed=3)
    assert summary.sensors["acc_2"].gain == pytest.approx(-1, abs=0.05)
    assert warm_start(fit) is None


@pytest.mark.slow
def test_the_random_sd_is_the_scatter_between_records_whatever_the_masses(tmp_path):
    study = write_study(tmp_path, "masses")
    study.write_text(study.read_text().replace("dashpots", "mass_uncertainty = 0.1\ndashpots"))
    text = study.read_text().replace('parameters = ["k_*"]', "")  # fixed dashpots tell the masses
    study.write_text(text)
    start = warm_start(analysed(study)[0])
    found = [analysed(study, start, seed=seed)[1].parameters["k_1"] for seed in range(1, 11)]
    scatter = np.std([p.value for p in found], ddof=1)
    assert 0.4 < scatter / np.mean([p.random_sd for p in found]) < 2
    assert found[0].sd > 10 * scatter


@pytest.mark.slow
def test_a_cameras_aliased_mode_sets_off_no_search(case):
    """The first mode lies just beyond the camera's Nyquist frequency."""
    study, found = case("seasons", seed=205), []
    records = sorted((study.parent / "records").iterdir())
    for number in (0, 2, 19, 20):
        job, start = Job(study, records[number]), warm_start(found[0]) if found else None
        found.append(estimate(job.aligned, start=start).fit)
    assert [fit.searched for fit in found] == [True, False, False, False]
    camera = found[-1].likelihood.setup.sensors[-1]
    assert camera.aliases and found[-1].likelihood.first_hertz > 0.5 / camera.interval
