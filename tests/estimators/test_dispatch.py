"""Which path a filter takes, and that the Python one needs no compiler."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from kalman import kalman, ragged, structure_filter

from polyrate.estimators import ConstrainedGainUKF, MultiRateUKF


def run(ukf, **options):
    rng = np.random.default_rng(0)
    time, z = ragged(rng, 20, 3, scale=1e-3)
    ukf.R = 1e-6
    return ukf.filter_record(time, z, rng.standard_normal((20, 2)), **options)


@pytest.mark.parametrize("base", [MultiRateUKF, ConstrainedGainUKF])
@pytest.mark.parametrize(
    "step",
    [
        "predict",
        "update",
        "rts_smoother",
        "_apply_gain",
        "compute_process_sigmas",
        "cross_variance",
    ],
)
def test_a_subclass_gets_its_own_step_called(base, step):
    calls = []

    def counted(self, *args, **keys):
        calls.append(step)
        return getattr(base, step)(self, *args, **keys)

    theirs = run(structure_filter(kind=type("Theirs", (base,), {step: counted}))[0], smooth=True)
    ours = run(structure_filter(kind=base)[0], smooth=True)
    assert calls
    np.testing.assert_allclose(theirs.means, ours.means, rtol=1e-6, atol=1e-12)


def test_a_step_or_a_residual_assigned_to_one_filter_is_used():
    deaf, halved, plain = (structure_filter()[0] for _ in range(3))
    deaf.update, halved.residual_z = lambda z: None, lambda a, b: (a - b) / 2
    assert np.isnan(run(deaf).innovations).all()
    assert not np.allclose(run(halved).means, run(plain).means)


def test_a_subclass_that_only_adds_stays_compiled(monkeypatch):
    class Theirs(ConstrainedGainUKF):
        def stiffness(self):
            return self.x[0]

    monkeypatch.setattr("polyrate.estimators.filters.ukf.step_through", None)
    assert np.isfinite(run(structure_filter(kind=Theirs)[0]).means).all()


@pytest.mark.parametrize(
    ("env", "sabotage"),
    [
        ({"NUMBA_DISABLE_JIT": "1"}, "pass"),
        ({}, "sys.modules['numba'] = None"),
        ({}, "import numba.core.cgutils as c; del c.pack_struct"),
    ],
)
def test_without_the_kernels_the_classes_work_in_python(tmp_path, env, sabotage):
    script = (
        f"import sys; {sabotage}\n"
        "import polyrate.estimators.baselines\n"
        "from test_dispatch import run, structure_filter\n"
        "print(run(structure_filter()[0], smooth=True).means[3, 0])\n"
    )
    here = Path(__file__).parent
    env |= {"PYTHONPATH": f"{here}{os.pathsep}{here.parent}", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-P", "-c", script], env=os.environ | env, capture_output=True, text=True
    )
    assert "so it runs in Python" in done.stderr
    assert float(done.stdout) == pytest.approx(run(structure_filter()[0], smooth=True).means[3, 0])


class Cart:
    """Meets the model protocol, and is no structure: a position, and a speed to estimate."""

    size, interval, theta = 2, 0.1, slice(0, 1)
    parameters, sensors, loads = ["speed"], ["position"], ["push"]

    def initial_state(self):
        return np.array([1.0, 0.0])

    def step_inputs(self, inputs, steps):
        return list(inputs)

    def advance(self, state, dt, u):
        return state + np.array([0, dt * (state[0] + u)])

    def measure(self, state):
        return state[1:]

    def process_noise(self):
        return lambda x, dt, u: np.diag([0, dt])


def test_any_model_that_meets_the_protocol_gives_the_kalman_filter():
    rng = np.random.default_rng(1)
    (time, z), pushes = ragged(rng, 30, 1, interval=0.1), rng.standard_normal(30)
    ukf = MultiRateUKF.for_structure(Cart())
    ukf.P, ukf.R = np.eye(2), 0.5
    steps = [
        (np.array([[1, 0], [dt, 1]]), np.array([0, dt * u]), np.diag([0, dt]))
        for dt, u in zip(np.diff(time, prepend=time[0]), pushes, strict=True)
    ]
    (means, _), *_ = kalman(ukf.x, ukf.P, steps, np.eye(2)[1:], 0.5 * np.eye(1), z)
    np.testing.assert_allclose(ukf.filter_record(time, z, pushes).means, means, atol=1e-10)
