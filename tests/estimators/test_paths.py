"""The compiled loop and the step-by-step filter, against a Kalman filter and each other."""

import numpy as np
import pytest
from kalman import FRAME, kalman, ragged, structure_filter
from scipy.linalg import expm

from polyrate.estimators import ConstrainedGainUKF, MultiRateUKF
from polyrate.estimators.compiled.engine import Engine
from polyrate.estimators.compiled.interface import FilterState
from polyrate.estimators.filters.dispatch import settings_for
from polyrate.estimators.filters.region import region
from polyrate.estimators.gating import gate
from polyrate.estimators.series import Block
from polyrate.structures.state_space import Forcing

NOISE = np.array([0.3, 2e-3, 2e-2])
BEAM = {
    "structure": {
        "type": "beam",
        "length": 2.0,
        "elements": 6,
        "supports": {"0": "pinned", "6": "fixed"},
        "mass_per_length": 3.0,
        "EI": [200.0, 220.0, 240.0, 260.0, 280.0, 300.0],
        "rayleigh": {"ratio": 0.02, "modes": [1, 2]},
    },
    "inputs": {"push": {"type": "force", "at": "2_y", "offset": "estimate"}},
    "sensors": {
        "acc": {"type": "acceleration", "at": "3_y", "offset": "estimate"},
        "disp": {"type": "displacement", "at": "1_rz"},
        "gauge": {"type": "bending_strain", "at": 0.5, "fibre": 0.5},
    },
}


def assert_close(actual, expected, tolerance=1e-8):
    size = np.nanmax(np.abs(expected), axis=0, keepdims=True)
    size = np.where(size > 0, size, 1)
    np.testing.assert_allclose(actual / size, expected / size, rtol=0, atol=tolerance)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_known_structure_gives_the_kalman_filter(compiled, smooth):
    rng = np.random.default_rng(1)
    time, z = ragged(rng, 120, 3, scale=NOISE)
    loads = rng.standard_normal((120, 2))
    ukf, _ = structure_filter()
    ukf.R, ukf.Q.density = NOISE**2, np.array([[0.02, 0.01], [0.01, 0.05]])
    start = ukf.P[:4, :4].copy()
    track = ukf.filter_record(time, z, loads, smooth=smooth, compiled=compiled)

    M, K = np.diag([3.0, 2.0]), np.array([[1600.0, -700.0], [-700.0, 700.0]])
    C = np.array([[3.5, -1.5], [-1.5, 1.5]]) + 0.2 * M + 1e-3 * K
    A = np.zeros((8, 8))
    A[:2, 2:4], A[4:6, 6:] = np.eye(2), np.eye(2)
    A[2:4, :6] = np.hstack([-np.linalg.solve(M, np.hstack([K, C])), [[-1, 0], [-1, 0.5]]])
    density = np.zeros((4, 4))
    density[2:, 2:] = ukf.Q.density
    steps = [(np.eye(4), np.zeros(4), np.zeros((4, 4)))]
    for dt, before, after in zip(np.diff(time), loads, loads[1:], strict=False):
        E = expm(A * dt)[:4]
        F, drive = E[:, :4], E[:, 4:] @ np.r_[before, (after - before) / dt]
        steps.append((F, drive, dt / 2 * (F @ density @ F.T + density)))
    H = np.array([A[3, :4], [1, 0, 0, 0], [0, 0, 0, 1]])
    direct = np.outer(loads[:, 1], [0.5, 0, 0])
    *runs, likelihood = kalman(np.zeros(4), start, steps, H, np.diag(NOISE**2), z - direct)
    means, covariances = runs[smooth]
    assert_close(track.means[:, :4], means, 1e-10)
    assert_close(track.variances[:, :4], np.einsum("kii->ki", covariances), 1e-10)
    assert track.log_likelihoods.sum() == pytest.approx(likelihood, rel=1e-10)


def rich_run(study, parameters, kind, **options):
    """Unknown parameters that drift, noisy loads with samples off the steps, biases and a spike."""
    rng = np.random.default_rng(2)
    ukf, model = structure_filter(study, parameters, kind)
    time, z = ragged(rng, 60, 3, scale=NOISE)
    z[40] = 0, 300 * NOISE[1], 0
    ukf.R, ukf.gate = NOISE**2, 6.0
    ukf.Q.density = 1e-3 * model.inverse_mass
    ukf.Q.random_walk[model.bias], ukf.Q.random_walk[0] = 1e-3, (0.05 * ukf.x[0]) ** 2
    ukf.Q.correlation = 0.4 * np.eye(len(ukf.Q.correlation)) + 0.6
    shape = (60, len(model.loads))
    leaves = np.ones(shape) * (np.arange(60) % 2 == 0)[:, None]
    level, pull = leaves * rng.standard_normal(shape), leaves * 0.7
    forcing = Forcing(1 - 0.6 * leaves, level, pull, 0.3 * leaves, rng.uniform(0.5, 2, 60))
    if kind is ConstrainedGainUKF:
        lower, upper = np.outer([-np.inf, np.inf], np.ones(model.size))
        lower[model.theta], upper[model.theta] = (
            0.97 * ukf.x[model.theta],
            1.02 * ukf.x[model.theta],
        )
        rows = np.zeros((1, model.size))
        rows[0, model.u.start : model.u.start + 2] = 1, -0.5
        ukf.constrain(lower, upper, rows, [1e-5])
    return ukf, (time, z, forcing)


@pytest.mark.parametrize("kind", [MultiRateUKF, ConstrainedGainUKF])
@pytest.mark.parametrize(("study", "parameters"), [(FRAME, ["*"]), (BEAM, ["EI_2", "alpha"])])
def test_both_paths_agree(study, parameters, kind):
    tracks = []
    for compiled in (True, False):
        ukf, record = rich_run(study, parameters, kind)
        tracks.append(ukf.filter_record(*record, compiled=compiled, covariances=True))
    fast, slow = tracks
    assert fast.rejected.sum() == fast.rejected[40, 1] == 1
    assert fast.active.any() == (kind is ConstrainedGainUKF)
    for name in ("means", "variances", "innovations", "log_likelihoods"):
        assert_close(getattr(fast, name), getattr(slow, name))
    sd = np.sqrt(slow.variances.max(axis=0)) + 1e-300
    assert np.abs((fast.covariances - slow.covariances) / sd / sd[:, None]).max() < 1e-8
    assert np.array_equal(fast.rejected, slow.rejected)


def test_both_smoothers_agree_across_blocks():
    ukf, record = rich_run(FRAME, ["*"], MultiRateUKF)
    ukf._engine.longest_block = 17
    fast = ukf.filter_record(*record, smooth=True)
    other, _ = rich_run(FRAME, ["*"], MultiRateUKF)
    slow = other.filter_record(*record, smooth=True, compiled=False)
    assert_close(fast.means, slow.means, 1e-7)
    assert_close(fast.variances, slow.variances, 1e-7)
    assert ukf.time == other.time
    np.testing.assert_allclose(ukf.x, other.x, rtol=1e-7, atol=1e-12)


def test_a_record_in_pieces_equals_the_whole():
    ukf, (time, z, forcing) = rich_run(FRAME, ["*"], MultiRateUKF)
    whole = ukf.filter_record(time, z, forcing)
    ukf, _ = rich_run(FRAME, ["*"], MultiRateUKF)
    for part in (slice(0, 23), slice(23, 60)):
        piece = ukf.filter_record(time[part], z[part], Forcing(*(f[part] for f in forcing)))
    assert_close(piece.means, whole.means[23:], 1e-10)


def test_the_backward_pass_gives_the_likelihoods_gradient():
    model = structure_filter(FRAME, [])[1]

    def run(sensor=1.0, density=1.0, load=1.0):
        ukf, (time, z, forcing) = rich_run(FRAME, [], MultiRateUKF)
        ukf.fx, ukf.hx, ukf.Q.random_walk[:] = model.advance, model.measure, 0
        ukf.Q.correlation = np.eye(2)
        ukf.R, ukf.Q.density = ukf.R * [1, sensor, 1], ukf.Q.density * density
        forcing = forcing._replace(variance=forcing.variance * load)
        settings = settings_for(ukf, model, region(model.size))
        start, block = FilterState(ukf.x, ukf.P, None, gate(np.inf, 3)), Block(time, z, forcing)
        (swept,) = Engine(model).sweep(settings, start, len(time), lambda _: block, False)
        return swept.filtered.log_likelihoods.sum(), swept.gradient, ukf, forcing

    _, s, ukf, forcing = run()
    gradient = {
        "sensor": ukf.R[1] * np.sum((s.sensor_scores**2 - s.sensor_information)[:, 1]),
        "density": np.sum(ukf.Q.density * (s.density_squares - s.density_information)),
        "load": np.sum(forcing.variance * (s.state_scores**2 - s.state_information)[:, 6:8]),
    }
    for name, slope in gradient.items():
        numeric = (run(**{name: 1.0001})[0] - run(**{name: 0.9999})[0]) / 2e-4
        assert slope / 2 == pytest.approx(numeric, rel=1e-6), name
