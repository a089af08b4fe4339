"""The optimiser, and the search that a nonlinear fit makes with it."""

from types import SimpleNamespace

import numpy as np
from rig import rig

from polyrate.analysis.estimation.estimate import estimate
from polyrate.estimators.inference import nonlinear
from polyrate.estimators.inference.optimiser import maximise, start_at
from polyrate.estimators.inference.trace import Trace


def test_an_optimiser_that_accepts_no_step_has_not_converged(monkeypatch):
    best = estimate(rig().aligned()).fit.posterior
    step = np.zeros(len(best.x))
    step[best.unknowns["parameters"].start] = 0.02
    away = start_at(best.likelihood.stepped(step, damped=False), best.free, best.scales)
    assert maximise(away, rounds=20, tolerance=0.01).converged
    monkeypatch.setattr(type(best.likelihood), "stepped", lambda *_, **__: None)
    assert not maximise(away, rounds=20, tolerance=0.01).converged


def test_a_sharp_law_that_loses_leaves_the_alternatives(monkeypatch):
    first, second, sharp = (
        SimpleNamespace(cost=cost, likelihood=SimpleNamespace(family=None, steps=None), free=None)
        for cost in (0.0, 1.0, 50.0)
    )
    found = iter([second, sharp])
    stand_ins = {
        "quick": lambda *_, **__: next(found),
        "is_close": lambda _: False,
        "_other_starts": lambda *_: iter([("another", np.zeros(1))]),
        "_begin": lambda *_: None,
        "_error": lambda _: 1.0,
        "_yields": lambda _: True,
    }
    for name, function in stand_ins.items():
        monkeypatch.setattr(nonlinear, name, function)
    monkeypatch.setattr(nonlinear.yielding, "sharpened", lambda _: np.zeros(1))
    assert nonlinear.search(first, Trace(), thorough=True)[:2] == [first, second]
