"""The hysteretic law, and what is estimated with it, against OpenSees."""

import numpy as np
import pytest
from opensees_frame import ALPHA, BETA, HARDENING, LIMITS, MASS, STIFFNESS, respond
from rig import Rig

from polyrate.analysis.model.build import build_model
from polyrate.data import motions
from polyrate.estimators import MultiRateUKF
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Study

try:
    import openseespy.opensees as ops
except (ImportError, RuntimeError):
    pytest.skip("OpenSeesPy, or the BLAS that it needs, is absent", allow_module_level=True)

SENSORS = {f"acc_{i}": {"type": "acceleration", "at": i} for i in (1, 2, 4)}
SENSORS |= {f"camera_{i}": {"type": "displacement", "at": i} for i in (1, 4)}


def shaking(seconds):
    ground = motions.resampled(motions.synthetic(np.random.default_rng(7), peak=6.0), 1000)
    return np.arange(1000 * seconds) / 1000, ground[: 1000 * seconds]


def study_of(stiffness, rayleigh, laws):
    frame = {"type": "shear_frame", "mass": MASS.tolist(), "stiffness": list(stiffness)}
    return {
        "name": "opensees",
        "structure": frame | {"rayleigh": rayleigh, "hysteresis": laws},
        "inputs": {"ground": {"type": "ground_acceleration"}},
        "sensors": SENSORS,
    }


def test_the_law_is_openseess_bouc_wen():
    time, ground = shaking(6)
    u, _, shear = respond(ops, "BoucWen", ground, 1e-3)
    laws = {
        f"k_{i}": {"yield_deformation": x, "hardening": HARDENING} for i, x in enumerate(LIMITS, 1)
    }
    study = study_of(STIFFNESS, {"alpha": ALPHA, "beta": BETA}, laws)
    model = build_model(Study.model_validate(study), 0.005)
    model.exponents[:] = 2.0
    unheard = np.full((len(time[::5]), 5), np.nan)
    means = MultiRateUKF.for_structure(model).filter_record(time[::5], unheard, ground[::5]).means
    assert abs(u[:, 0]).max() > 2 * LIMITS[0]
    assert abs(means[:, model.u] - u[::5]).max() < 0.02 * abs(u).max()
    assert abs(model.elements(means)[1] - shear[::5]).max() < 0.02 * abs(shear).max()


@pytest.mark.slow
@pytest.mark.parametrize("material", ["Steel01", "BoucWen"])
def test_peak_drifts(tmp_path, material):
    (time, ground), rng = shaking(15), np.random.default_rng(0)
    u, a, _ = respond(ops, material, ground, 1e-3)

    def logged(values, every, noise):
        values = values[::every]
        return Channel(
            time[::every], values + noise * values.std() * rng.standard_normal(len(values))
        )

    channels = {f"acc_{i}": logged(a[:, i - 1], 5, 0.02) for i in (1, 2, 4)}
    channels |= {f"camera_{i}": logged(u[:, i - 1], 100, 0.05) for i in (1, 4)}
    laws = {"k_*": {"yield_deformation": 0.016, "hardening": 0.1}}
    study = study_of([1.2e8] * 4, {"ratio": 0.02}, laws)
    summary = Rig(study, channels | {"ground": logged(ground, 5, 0.02)}, ()).run(tmp_path)
    peaks = [element.peak_deformation.value for element in summary.elements.values()]
    assert summary.verdict == "good"
    assert peaks == pytest.approx(abs(np.diff(u, prepend=0)).max(axis=0), rel=0.1)
