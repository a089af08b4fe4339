import numpy as np
import pytest

from polyrate.estimators.signals.tones import find_tones, peak_poles

TIME = np.arange(4000) / 1000


def test_a_free_decay_gives_its_poles_between_the_frequencies_of_the_transform():
    poles = np.array([-0.8 + 2j * np.pi * 212.1, -0.1 + 2j * np.pi * 34.05])
    decay = (np.exp(np.outer(TIME, poles)) @ [5, 1j]).real
    found = peak_poles(np.fft.rfftfreq(len(TIME), 1e-3), np.fft.rfft(decay)[:, None])
    assert found.imag == pytest.approx(poles.imag, rel=1e-4)
    assert found.real == pytest.approx(poles.real, rel=0.1)


def test_a_tone_is_steady_and_a_damped_mode_is_not():
    noise = 0.05 * np.random.default_rng(0).standard_normal(len(TIME))
    values = np.sin(2 * np.pi * 49.9 * TIME) + 5 * np.exp(-TIME) * np.sin(2 * np.pi * 120 * TIME)
    assert find_tones(TIME, values + noise) == pytest.approx([49.9], abs=0.01)
