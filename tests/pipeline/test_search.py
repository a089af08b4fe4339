"""The search: its starts, its trace, what it says when it fails, and its limits."""

from dataclasses import replace

import numpy as np
import pytest
from rig import STIFFNESS, TIME, respond, rig, stiffness_error
from scipy import signal

from polyrate.analysis.estimation import memory
from polyrate.analysis.estimation.estimate import estimate
from polyrate.analysis.estimation.setups import linear_setup
from polyrate.analysis.evaluation.summary import evaluate
from polyrate.estimators.inference.linear import infer, search, starts
from polyrate.estimators.inference.linear.climbs import begin, on_strongest_window
from polyrate.estimators.inference.linear.joint_start import by_joint_filter
from polyrate.estimators.inference.linear.modal_start import by_identified_modes
from polyrate.estimators.inference.optimiser import maximise
from polyrate.estimators.inference.trace import Trace
from polyrate.estimators.signals import health
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Channel


def window(r):
    aligned = r.aligned()
    return on_strongest_window(linear_setup(aligned.study, aligned.timeline, []))


def in_wind():
    r = rig(truth=respond(0 * TIME, 10 * np.random.default_rng(3).normal(size=(len(TIME), 3))))
    r.study["inputs"] = {"wind": {"type": "force", "at": [1, 2, 3], "measured": False}}
    del r.channels["ground"]
    return r


def test_the_joint_filter_gives_a_start_near_the_truth():
    assert np.exp(by_joint_filter(window(rig()))[:3]) == pytest.approx(STIFFNESS, rel=0.03)
    assert by_joint_filter(window(in_wind())) is None


@pytest.mark.parametrize("make", [rig, in_wind])
@pytest.mark.parametrize("factor", [0.3, 1.0, 4.0])
def test_identified_modes_give_one_from_far_away(make, factor):
    r = make()
    r.study["structure"]["stiffness"] = [factor * 15e3] * 3
    assert np.exp(by_identified_modes(window(r))[:3]) == pytest.approx(STIFFNESS, rel=0.12)


def test_a_plain_record_takes_two_climbs_and_reports_each_round():
    told = []
    summary = evaluate(estimate(rig().aligned(), progress=lambda *stage: told.append(stage)))
    first, full = summary.search
    assert (first.start, full.start) == (
        "the joint filter's values",
        "the best fit so far, in full",
    )
    assert full.frequency_hz == pytest.approx(summary.frequencies_hz[0])
    for climb in summary.search:
        shares = [share for stage, share in told if stage.endswith(climb.start)]
        assert len(shares) == climb.rounds + 1 and shares == sorted(set(shares))


def test_the_effort_is_bounded_however_many_starts_are_offered():
    def another(loop):
        yield loop.at("the same again", loop.spectra.unknowns.mean)

    trace = Trace()
    search.Search(window(rig()), trace).run([starts.first_starts], [another] * 1000)
    assert search.MOST_ROUNDS <= trace.rounds < search.MOST_ROUNDS + search.ROUNDS


def test_large_errors_that_stand_in_for_the_stiffness_are_taken_back():
    best = estimate(rig().aligned()).fit.posterior
    x = best.x.copy()
    x[:3] -= 0.2
    x[best.unknowns["frequency"]] += 0.1  # the frequencies are as they were
    start = begin(best.likelihood.spectra, x, best.free, best.scales | {"frequency": 5.0})
    misled = replace(maximise(start, rounds=1, tolerance=0.5), likelihood=start.likelihood)
    mended = infer._without_large_errors(misled, Trace())
    assert mended.parameters()[:3] == pytest.approx(STIFFNESS, rel=0.003)


def test_accelerometers_that_are_all_reversed_are_named_together(tmp_path):
    r, rng = rig(), np.random.default_rng(1)
    r.study["sensors"]["laser"] = {"type": "displacement", "at": 3}
    moved = r.truth[0][::4, 2]
    r.channels["laser"] = Channel(
        TIME[::4], moved + 0.03 * moved.std() * rng.normal(size=len(moved))
    )
    for name in ("acc_1", "acc_3"):
        r.change(name, values=-r.channels[name].values)
    summary = r.run(tmp_path)
    first = summary.findings[0]
    assert (first.code, first.evidence["channels"]) == ("reversed_channels", ["acc_1", "acc_3"])
    assert stiffness_error(summary) < 0.5 and not summary.mass_factors

    # With the ground's reversed too, it is the displacements that are out of line.
    r.change("ground", values=-r.channels["ground"].values)
    assert r.run(tmp_path).findings[0].evidence["channels"] == ["camera", "laser"]


def test_a_lag_of_half_a_cycle_on_a_lone_sensor_is_found(tmp_path):
    time, omega, rng = np.arange(4800) / 240, 2 * np.pi * 22, np.random.default_rng(2)
    ground = signal.lfilter(*signal.butter(4, 35, fs=240), rng.normal(size=len(time)))
    top = signal.lsim(([0.02 * omega, omega**2], [1, 0.02 * omega, omega**2]), ground, time)[1]
    r = rig()
    r.study["structure"] = {
        "type": "shear_frame",
        "mass": [1],
        "stiffness": [15e3],
        "modal_damping": 0.02,
    }
    r.study["sensors"] = {"top": {"type": "acceleration", "at": 1}}
    noisy = top + 0.03 * top.std() * rng.normal(size=len(time))
    r.channels = {"ground": Channel(time, ground), "top": Channel(time + 0.0208, noisy)}
    summary = r.run(tmp_path)
    assert summary.frequencies_hz[0] == pytest.approx(22, rel=1e-3)
    assert summary.findings[0].evidence == pytest.approx(
        {"channel": "top", "gain": 1, "delay": 0.0208}, abs=3e-4
    )


def test_a_search_that_ends_badly_says_so_and_does_not_blame_the_units(tmp_path):
    r = rig()
    r.change("ground", values=rig(seed=9).channels["ground"].values * 0.05)  # another record's
    summary = r.run(tmp_path)
    text = " ".join(summary.warnings)
    assert summary.verdict == "failed" and "The search found no good fit" in text
    assert "units" not in text


def test_a_fit_beyond_the_machines_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 10**6)
    with pytest.raises(InputError, match=r"3 sensors, 3 modes .* GB of memory.* record\.window"):
        estimate(rig().aligned())


def test_a_mass_that_friction_holds_is_neither_stuck_nor_clipped():
    time = np.arange(2550) / 250
    phase = (time % 0.5 / 0.3).clip(max=1)  # it slips for 0.3 s, and rests for 0.2 s
    share = phase**3
    values = np.round(np.where(time % 1 < 0.5, share, 1 - share), 4)
    assert not (health.stuck(values) | health.clipped(values)).any()
    frozen = np.sin(7 * time)
    frozen[500:600] = frozen[500]
    assert np.flatnonzero(health.stuck(frozen)).tolist() == list(range(501, 600))
