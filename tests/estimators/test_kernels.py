"""The kernels at awkward sizes, on a plain processor, and as numba compiles and caches them."""

import os
import subprocess
import sys
from itertools import cycle, islice, product
from pathlib import Path

import numpy as np
import pytest
from kalman import ragged, structure_filter

from polyrate.estimators import ConstrainedGainUKF
from polyrate.estimators.compiled.availability import require_kernels
from polyrate.estimators.compiled.kernels import backward, forward
from polyrate.estimators.compiled.lowering import denormals
from polyrate.structures.state_space import Forcing

# Storeys, loads, biases, parameters, sensors. States are twice the first two, plus the third.
SIZES = [
    (1, 0, 0, 0, 1),
    (1, 0, 0, 1, 60),
    (1, 1, 0, 4, 9),
    (2, 1, 1, 0, 8),
    (3, 1, 0, 7, 7),
    (3, 1, 1, 8, 16),
    (4, 0, 0, 9, 2),
    (14, 1, 1, 15, 31),
    (15, 1, 0, 31, 32),
    (15, 1, 1, 32, 33),
    (16, 0, 0, 33, 1),
]


def sized(storeys, loads, biases, parameters, sensors, steps=6):
    rng, floors = np.random.default_rng(storeys), range(1, storeys + 1)
    places = islice(cycle(product(floors, ["acceleration", "displacement", "velocity"])), sensors)
    study = {
        "structure": {
            "type": "shear_frame",
            "mass": rng.uniform(2, 3, storeys).tolist(),
            "stiffness": rng.uniform(700, 900, storeys).tolist(),
            "dashpots": rng.uniform(1, 2, storeys).tolist(),
            "rayleigh": {"alpha": 0.2, "beta": 1e-3},
        },
        "inputs": {f"push_{i}": {"type": "force", "at": 1} for i in range(loads)},
        "sensors": {
            f"s_{i}": {"type": kind, "at": at} | ({"offset": "estimate"} if i < biases else {})
            for i, (at, kind) in enumerate(places)
        },
    }
    names = [f"{letter}_{i}" for letter in "kc" for i in floors] + ["alpha", "beta"]
    ukf, model = structure_filter(study, names[:parameters], ConstrainedGainUKF)
    lower = np.full(model.size, -np.inf)
    lower[model.theta] = 0.9 * ukf.x[model.theta]
    ukf.constrain(lower)
    ukf.R, ukf.Q.density, ukf.Q.random_walk[model.bias] = 0.01, 1e-3 * model.inverse_mass, 1e-3
    time, z = ragged(rng, steps, sensors, scale=0.1)
    z[1], z[2] = 0.01, np.nan
    ones = np.ones((steps, loads))
    forcing = Forcing(ones, rng.standard_normal(ones.shape), ones, 0.1 * ones, np.ones(steps))
    return ukf, (time, z, forcing)


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("smooth", [False, True])
def test_awkward_sizes_agree_with_the_python_path(sizes, smooth):
    tracks = []
    for compiled in (True, False):
        ukf, record = sized(*sizes)
        if smooth:
            ukf.constrain()
        tracks.append(
            ukf.filter_record(*record, smooth=smooth, covariances=True, compiled=compiled)
        )
    fast, slow = tracks
    sd = slow.sd.max(axis=0) + 1e-300
    assert np.abs((fast.means - slow.means) / sd).max() < 1e-7
    assert np.abs((fast.covariances - slow.covariances) / sd / sd[:, None]).max() < 1e-7
    np.testing.assert_allclose(fast.log_likelihoods, slow.log_likelihoods, atol=1e-7)


def python(*args, **env):
    done = subprocess.run(
        [sys.executable, *map(str, args)], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("nonlinear", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_they_stay_in_bounds_and_need_no_special_instructions(tmp_path, nonlinear):
    tests = [f"{__file__}::{test_awkward_sizes_agree_with_the_python_path.__name__}"]
    tests += [Path(__file__).with_name("test_nonlinear_paths.py")] * nonlinear
    env = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    python("-m", "pytest", "-p", "no:cacheprovider", "-n", 0, *tests, **env)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
@pytest.mark.parametrize("writable", [True, False])
def test_an_unwritable_install_caches_in_the_users_folder_if_it_can(tmp_path, writable):
    # A file in a folder's place stops even an administrator from writing there.
    (tmp_path / "__pycache__").touch()
    if not writable:
        (tmp_path / "cache").touch()
    (tmp_path / "installed.py").write_text(
        "from polyrate.estimators.compiled.lowering.compiling import entry\n"
        "import numpy\n"
        "@entry\n"
        "def second(x): return x[1]\n"
        "print(second(numpy.arange(3)), len(second.__wrapped__.stats.cache_hits))\n"
    )
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    runs = [python(tmp_path / "installed.py", **env).split() for _ in range(2)]
    assert runs == [["1", "0"], ["1", "1" if writable else "0"]]


def test_the_warm_up_compiles_all_that_any_run_needs():
    require_kernels()
    ukf, (time, z, forcing) = sized(2, 1, 1, 3, 4)
    forcing = forcing._replace(fraction=forcing.fraction.astype(int), intensity=np.ones(12)[::2])
    z.flags.writeable, ukf.gate = False, 5
    ukf.filter_record(time, np.asfortranarray(z), forcing, smooth=True)
    for entry in (forward.run_forward, backward.run_backward):
        assert len(entry.__wrapped__.signatures) == 1


@pytest.mark.skipif(not denormals.X86, reason="other processors are not slowed by them")
def test_a_motion_that_dies_away_leaves_no_denormals_and_the_callers_arithmetic_alone():
    ukf, _ = sized(1, 0, 0, 0, 1)
    ukf.x[:], ukf.Q.density = 1e-3, 0 * ukf.Q.density
    time = np.arange(20_000) / 10
    track = ukf.filter_record(time, np.zeros((len(time), 1)))
    sizes = np.abs([track.means, track.variances])
    assert sizes[sizes > 0].min() < 1e-300
    assert sizes[sizes > 0].min() >= sys.float_info.min
    assert (sizes[:, 0] * 1e-310).any()


def test_a_forcing_of_the_wrong_size_is_refused():
    ukf, (time, z, forcing) = sized(1, 1, 0, 0, 1)
    with pytest.raises(ValueError, match="shapes"):
        ukf.filter_record(time, z, forcing._replace(decay=forcing.decay[:-1]))
