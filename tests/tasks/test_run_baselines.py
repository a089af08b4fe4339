import numpy as np
import pytest
from made_up import frame_study

from polyrate.analysis.estimation.baselines import collocated_pairs, run_baselines
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Channel, Record

TIME = np.arange(4000) / 200
SWAY, TABLE = (0.002, 17.0), (0.03, 3.1)  # amplitude and circular frequency


def wave(shape, derivative=0, time=TIME):
    return shape[0] * shape[1] ** derivative * np.sin(shape[1] * time + derivative * np.pi / 2)


def shake_table(minus=False, ground=True, moving=True, **laser):
    """A floor that sways a little on a table that moves a lot."""
    noise = np.random.default_rng(0).standard_normal((4, len(TIME)))
    sensors = {
        "acc": {"type": "acceleration", "at": 2},
        "laser": {"type": "displacement", "at": 2, "rate": 25.0} | laser,
        "other": {"type": "acceleration", "at": 1},
    }
    inputs = {"ground": {"type": "ground_acceleration", "measured": ground}} if moving else {}
    study = frame_study(2, sensors, inputs=inputs, estimation={"baselines": ["df1", "df2"]})
    base = wave(TABLE) + 0.5 + 1e-6 * noise[3] if minus else None
    channels = {
        "acc": Channel(TIME, wave(SWAY, 2) + moving * wave(TABLE, 2) + 2e-3 * noise[0]),
        "laser": Channel(TIME, wave(SWAY) + 1e-5 * noise[1], base=base),
        "ground": Channel(TIME, wave(TABLE, 2) + 2e-3 * noise[2]),
    }
    return study, Record(channels)


def worst_error(tables):
    errors = []
    for table in tables.values():
        assert list(table) == ["time", "u_2", "v_2"]
        table = table[table["time"] > 1].dropna()
        for derivative, column in enumerate(("u_2", "v_2")):
            truth = wave(SWAY, derivative, table["time"].to_numpy())
            errors.append(100 * np.linalg.norm(table[column] - truth) / np.linalg.norm(truth))
    return max(errors)


@pytest.mark.parametrize(
    "setup",
    [{}, {"minus": True}, {"minus": True, "ground": False}, {"minus": True, "moving": False}],
    ids=["ground measured", "table measured too", "table alone", "still base"],
)
def test_motion_is_relative_to_the_base_however_that_is_known(setup):
    tables = run_baselines(*shake_table(**setup))
    assert list(tables) == ["df1", "df2"]
    assert len(tables["df1"]) > 0.99 * len(TIME)
    assert worst_error(tables) < 2


def test_samples_that_rate_leaves_out_are_not_used():
    study, record = shake_table()
    before = run_baselines(study, record)["df1"]
    record.channels["laser"].values[np.arange(len(TIME)) % 8 != 0] *= 1.001
    assert run_baselines(study, record)["df1"].equals(before)


@pytest.mark.parametrize("minus", [False, True])
def test_a_gap_in_the_ground_motion_is_not_bridged(minus):
    study, record = shake_table(minus)
    ground, kept = record.channels["ground"], (TIME <= 8) | (TIME >= 10)
    record.channels["ground"] = Channel(TIME[kept], ground.values[kept])
    tables = run_baselines(study, record)
    assert not tables["df1"].dropna()["time"].between(8.001, 9.999).any()
    assert worst_error(tables) < 3


def test_a_held_out_sensor_makes_no_pair():
    assert collocated_pairs(shake_table()[0]) == {"2": ("acc", "laser")}
    with pytest.raises(InputError, match=r"estimation\.baselines.*neither held out"):
        run_baselines(*shake_table(holdout=True))


def test_a_base_that_moves_unmeasured_is_refused():
    with pytest.raises(InputError, match="acc with laser: The base moves, and nothing measures it"):
        run_baselines(*shake_table(ground=False))
