"""A size that no structure could have is told, and real extremes are not."""

import numpy as np
import pytest
from one_storey import read, study_in, table

from polyrate.analysis.alignment import align
from polyrate.analysis.evaluation.record_checks import of_samples

TIME = np.arange(2000) / 200


def findings(folder, peak, hertz, keys, time=TIME, change=0.0):
    values = peak * np.sin(2 * np.pi * hertz * time) * np.exp(-time / time[-1]) + change
    record = read(folder, table(times=time, values=values), acc=keys)
    return of_samples(align(study_in(folder, acc=keys), record))


@pytest.mark.parametrize(
    ("kind", "peak", "words"),
    [
        ("acceleration", 340, "cm/s^2"),
        ("displacement", 17, "mm"),
        ("displacement", 1.5, "mm"),
        ("velocity", 40, "mm/s"),
    ],
)
def test_a_unit_taken_for_si(tmp_path, kind, peak, words):
    (found,) = findings(tmp_path, peak, 2, f'type = "{kind}"')
    assert found.severity == "doubtful" and words in found.text and "was assumed" in found.text


def test_a_wrong_unit_in_the_study(tmp_path):
    (found,) = findings(tmp_path, 340, 2, 'unit = "g"')
    assert "Check its `unit`" in found.text
    assert findings(tmp_path, 340, 2, 'gain = "estimate"') == []


@pytest.mark.parametrize(
    ("kind", "peak", "hertz", "time", "change"),
    [
        ("acceleration", 25, 1.5, TIME, 0),  # a roof in a great earthquake
        ("acceleration", 3000, 700, TIME / 100, 0),  # a hammer on a small beam
        ("acceleration", 0.01, 3, TIME, 9.81 + TIME),  # gravity, and drift
        ("displacement", 1.5, 0.2, TIME * 10, 0),  # a tall tower in a storm
        ("displacement", 0.01, 2, TIME, 4e6),  # a coordinate
    ],
)
def test_large_but_real(tmp_path, kind, peak, hertz, time, change):
    assert findings(tmp_path, peak, hertz, f'type = "{kind}"', time, change) == []
