"""The compiled step on a stiff mesh, against the exact response of all of the mesh's modes."""

import numpy as np
import pytest
from scipy.linalg import expm
from specimens import EI, beam, modelled

from polyrate.estimators import MultiRateUKF

ELEMENTS = 12
SENSORS = {
    "deflection": {"type": "displacement", "at": "12_y"},
    "tilt": {"type": "displacement", "at": "5_rz"},
    "velocity": {"type": "velocity", "at": "9_y"},
    "strain": {"type": "bending_strain", "at": 0.3, "fibre": 0.01},
    "strain at the load": {"type": "bending_strain", "at": 1.29, "fibre": 0.01},
    "acceleration": {"type": "acceleration", "at": "10_y"},
}
LOADS = {"force": {"type": "force", "at": "8_y"}, "ground": {"type": "ground_acceleration"}}


def exact(model, values, interval, load):
    """Mode by mode, for a load that is linear between its samples."""
    omega, shapes = model.structure.modes(values)
    alpha, beta = model.structure.rayleigh(values)
    push = shapes.T @ model.structure.mass @ model.push[:, 0]
    # Each mode's state: omega times its displacement, its velocity, the load and its slope.
    rates = np.zeros((len(omega), 4, 4))
    rates[:, 0, 1], rates[:, 2, 3] = omega, 1.0
    rates[:, 1, :3] = np.c_[-omega, -alpha - beta * omega**2, np.ones_like(omega)]
    step, modal = expm(rates * interval), np.zeros((len(load), len(omega), 4))
    for k in range(1, len(load)):
        modal[k - 1, :, 2:] = load[k - 1], (load[k] - load[k - 1]) / interval
        modal[k] = np.einsum("mij,mj->mi", step, modal[k - 1])
    states = np.zeros((len(load), model.size))
    states[:, model.u] = (modal[..., 0] * push / omega) @ shapes.T
    states[:, model.v] = (modal[..., 1] * push) @ shapes.T
    states[:, model.theta], states[:, model.load] = values[model.estimated], load[:, None]
    return model.measure(states)


def errors(rigidity, factors, kind, width, rayleigh=None, interval=2e-3):
    """Each sensor's relative RMS error after an impact of `width` samples."""
    table = beam(ELEMENTS, EI=rigidity, rayleigh=rayleigh or {"ratio": 0.01, "modes": [1, 3]})
    tables = {"sensors": SENSORS, "inputs": {"load": LOADS[kind]}}
    model, full = (modelled(table, dt, ["EI*"], **tables) for dt in (interval, 1e-15))
    assert model.core.size < full.core.size == full.structure.size
    steps = np.arange(200)
    load = np.sin(np.pi * np.clip(steps / width, 0, 1)) ** 2
    ukf = MultiRateUKF.for_structure(model)
    ukf.x[model.theta] *= factors
    expected = exact(full, model.values(ukf.x), interval, load)
    track = ukf.filter_record(steps * interval, np.full(expected.shape, np.nan), load)
    error = np.linalg.norm(model.measure(track.means) - expected, axis=0)
    return dict(zip(SENSORS, error / np.linalg.norm(expected, axis=0), strict=True))


MOVES = {
    "at the start": (EI, 1.0),
    "halved": (EI, 0.5),
    "doubled": (EI, 2.0),
    "each its own way": ([EI] * ELEMENTS, 2 ** np.random.default_rng(0).uniform(-1, 1, ELEMENTS)),
    "one cracked": ([EI] * ELEMENTS, np.where(np.arange(ELEMENTS) == 1, 0.2, 1.0)),
}


@pytest.mark.parametrize("kind", LOADS)
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize(
    "rayleigh", [None, {"ratio": 0.03, "modes": [1, 2]}], ids=["light", "heavy"]
)
def test_a_sharp_blow_is_followed_wherever_the_stiffness_has_moved(move, kind, rayleigh):
    found = errors(*MOVES[move], kind, width=3, rayleigh=rayleigh)
    assert found.pop("acceleration") < 0.01
    assert max(found.values()) < 3e-3


@pytest.mark.parametrize("move", MOVES)
def test_without_damping_of_the_high_modes_acceleration_suffers_most(move):
    found = errors(*MOVES[move], "force", width=10, rayleigh={"alpha": 1.0})
    assert found.pop("acceleration") < 0.3
    assert max(found.values()) < 0.03


def test_the_reduced_model_keeps_statics_and_slow_modes_and_is_no_longer_stiff():
    model = modelled(beam(100), 1e-3, ["EI"], sensors=SENSORS, inputs={"load": LOADS["force"]})
    start = model.structure.start
    full, core = model.structure.modes(start)[0], model.core.modes(start)[0]
    slow = full[full < np.pi / 1e-3]
    assert core[: len(slow)] == pytest.approx(slow, rel=1e-9)
    assert core.max() < 13 / 1e-3 < full.max() / 100
    u = model.basis @ np.linalg.solve(model.core.stiffness(start), model.push[:, 0])
    assert u[model.dofs.index("8_y")] == pytest.approx(0.16**3 / (3 * EI), rel=1e-9)
