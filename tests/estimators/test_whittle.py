"""The calibration's likelihood against SciPy, direct inverses and finite differences."""

import numpy as np
import pytest
from kalman import FRAME
from scipy import signal

from polyrate.analysis.model.build import build_model, parameter_table
from polyrate.analysis.model.priors import prior
from polyrate.estimators.likelihoods.whittle import modal, sources
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra
from polyrate.estimators.likelihoods.whittle.segments import Clock
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.signals.matching import match
from polyrate.estimators.signals.sampling import advanced, usual_interval
from polyrate.estimators.signals.tones import find_tones
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Study

M, K = np.diag([3.0, 2.0]), np.array([[1600.0, -700.0], [-700.0, 700.0]])
C = np.array([[3.5, -1.5], [-1.5, 1.5]]) + 0.2 * M + 1e-3 * K  # not proportional
FINE = np.arange(6001) / 300
NONE = Channel(np.zeros(0), np.zeros(0), input="push")


def spectra(noise=0.0, measured=True):
    """Loads and an accelerometer at 100 Hz, and two slow sensors between their samples."""
    rng, study = np.random.default_rng(0), Study.model_validate({"name": "test", **FRAME})
    loads = rng.standard_normal((2001, 2))
    lower, push = -np.linalg.solve(M, np.hstack([K, C])), np.array([[-1, 0], [-1, 0.5]])
    readings = np.vstack([lower[1], np.eye(4)[[0, 3]]]), [[0, 0.5], [0, 0], [0, 0]]
    system = np.vstack([np.eye(2, 4, k=2), lower]), np.vstack([0 * push, push]), *readings
    fine = np.transpose([np.interp(FINE, FINE[::3], load) for load in loads.T])
    clean = signal.lsim(system, fine, FINE, [0.01, -0.02, 0.1, 0])[1]
    noisy = clean + noise * clean.std(axis=0) * rng.standard_normal(clean.shape)
    rows = slice(None, None, 3), slice(1, None, 47), slice(2, None, 10)
    sensors = [Channel(FINE[own], noisy[own, i], aliases=measured) for i, own in enumerate(rows)]
    inputs = [
        Channel(FINE[::3], loads[:, 0]),
        Channel(FINE[::3], loads[:, 1]) if measured else NONE,
    ]
    model = build_model(study, 0.01)
    setup = LinearSetup(model, prior(study, parameter_table(study)), sensors, inputs)
    found = Spectra(setup, [(0.0, 20.0)])
    x = found.unknowns.mean.copy()
    x[found.unknowns["hold"]] = 0.0
    return found, x


def test_the_response_is_exact_at_any_times_and_from_any_state():
    found, x = spectra()
    (part,) = found.at(x).parts
    left = np.linalg.norm(part.residual, axis=0) / np.linalg.norm(part.segment.data, axis=0)
    assert left.max() < 1e-5


def test_the_transfer_function_is_the_dynamic_flexibility():
    (found, x), hertz = spectra(), np.array([0.3, 1.9, 4.4, 20.0])
    x[found.unknowns["hold"]] = 1.0
    poles = modal.poles(found.setup, found.unknowns, x[None], 0)
    transfer = sources.Transfer(found.setup, found.unknowns, x, poles, hertz).matrix[:, :, :2]
    for s, ours in zip(2j * np.pi * hertz, transfer, strict=True):
        u = np.linalg.solve(s * s * M + s * C + K, [[-3, 0], [-2, 1]])
        np.testing.assert_allclose(ours, [s * s * u[1] + [1, 0], u[0], s * u[1]], rtol=1e-8)


@pytest.mark.parametrize("measured", [True, False])
def test_the_gradient_is_the_costs(measured):
    found, x = spectra(0.1, measured)
    unknowns = found.unknowns
    x += 0.01 * unknowns.sd.clip(max=1) * np.random.default_rng(1).standard_normal(len(x))
    x[unknowns["noise"]], x[unknowns["process"]] = np.log(0.01), np.log(0.01)
    here = found.at(x)
    terms = here.derivatives(unknowns.sd > 0)
    for i in np.flatnonzero(unknowns.sd > 0):
        sd = (terms.information[i, i] + unknowns.sd[i] ** -2) ** -0.5
        above, below = (found.at(x + k * sd * np.eye(len(x))[i], here).cost for k in (0.01, -0.01))
        # In the unknown's own sds. Aliasing and the initial state's prior have no gradient.
        assert sd * terms.gradient[i] == pytest.approx((above - below) / 0.02, rel=0.03, abs=0.5), i


def test_the_information_of_the_spectrum_is_that_of_the_whole_matrices():
    """It is summed over few bands, and in the directions of a low rank."""
    found, x = spectra(0.1, measured=False)
    unknowns, n = found.unknowns, len(found.setup.sensors)
    x[unknowns["noise"]], x[unknowns["process"]] = np.log(0.01), np.log(0.01)
    here = found.at(x)
    (part,) = here.parts

    def matrices(x):
        (part,) = found.at(x, here).parts
        driven = part.transfer * np.sqrt(part.densities[:, None, :-n])
        return driven @ driven.conj().mT + part.densities[:, -n:, None] * np.eye(n)

    # These change no mean response, so all their information is in the spectrum.
    chosen, whitener = (
        np.flatnonzero(unknowns.mask(["notch", "noise", "load"])),
        part.whitening.matrix,
    )
    slopes = [(matrices(x + 1e-6 * np.eye(len(x))[i]) - matrices(x)) / 1e-6 for i in chosen]
    white = whitener @ np.array(slopes) @ whitener.conj().mT
    exact = np.einsum("b,pbij,qbji->pq", part.bands.counts, white, white).real
    ours, sd = (
        here.derivatives(unknowns.sd > 0).information[np.ix_(chosen, chosen)],
        np.diag(exact) ** 0.5,
    )
    assert np.all(abs(ours - exact) < 0.15 * np.outer(sd, sd) + 0.01)


def test_a_mode_beyond_the_nyquist_frequency_is_amplified_below_it():
    """Against the closed form, for a frame whose upper mode the accelerometer's filter blocks."""
    time, rng = np.arange(1600) / 8, np.random.default_rng(4)
    s = 2j * np.pi * np.fft.rfftfreq(len(time), 1 / 8)
    push = np.fft.rfft(rng.standard_normal(len(time))) / (1 + (s.imag / 12) ** 12)
    u = np.array([np.linalg.solve(x * x * M + x * C + K, [0, 1]) for x in s])
    top = Channel(time, np.fft.irfft(s * s * u[:, 1] * push))
    study = Study.model_validate({"name": "test", **FRAME})
    loads = [Channel(time, 0 * time), Channel(time, np.fft.irfft(push))]
    setup = LinearSetup(
        build_model(study, 1 / 8), prior(study, parameter_table(study)), [top, NONE, NONE], loads
    )
    found = Spectra(setup, [(0.0, 200.0)])
    x = found.unknowns.mean.copy()
    x[found.unknowns["hold"]] = 1.0
    (part,) = found.at(x).parts
    assert setup.omega[1] > 8 * np.pi
    assert np.linalg.norm(part.residual) < 0.01 * np.linalg.norm(part.data)


@pytest.mark.parametrize("rate", [50.0, 29.97])
def test_a_clocks_transform_is_the_fourier_sum(rate):
    time, hertz = 0.013 + np.arange(int(9.9 * rate)) / rate, np.arange(1, 400) / 10
    values = np.random.default_rng(2).standard_normal(len(time))
    sums = np.exp(-2j * np.pi * np.outer(hertz, time)) @ (values - values.mean()) / rate / 10**0.5
    ours = Clock(time, usual_interval(time), (0.0, 10.0), hertz).transform(values[None])[0]
    np.testing.assert_allclose(ours, sums * (hertz < 0.499 * rate), atol=1e-8)


def test_a_shift_and_a_match_recover_a_known_clock():
    def wave(t):
        return np.sin(9 * t) * np.sin(0.7 * t) + 0.3 * np.sin(31 * t + t * t / 9)

    np.testing.assert_allclose(
        advanced(FINE, wave(FINE), 0.01)[50:-50], wave(FINE + 0.01)[50:-50], atol=1e-3
    )
    times = FINE[300:-300:12]
    found = match(times + 1.25, -3 * wave(times), FINE, wave(FINE)).correction
    assert (found.gain, found.delay) == pytest.approx((-3, 1.25), abs=1e-3)


def test_a_tone_is_told_from_a_decaying_mode():
    noise = 0.05 * np.random.default_rng(3).standard_normal(len(FINE))
    values = np.sin(2 * np.pi * 7.31 * FINE) + 3 * np.exp(-0.3 * FINE) * np.sin(80 * FINE) + noise
    assert find_tones(FINE, values) == pytest.approx([7.31], abs=1e-3)
