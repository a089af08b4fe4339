"""The unknowns of a nonlinear model's fit, beyond those that every fit has."""

import numpy as np

from polyrate.estimators.likelihoods.innovations.setup import NonlinearSetup
from polyrate.estimators.likelihoods.unknowns import GAIN, LEVEL, Unknowns
from polyrate.structures.hysteretic import EXPONENT, HystereticModel

EXPONENTS = 1.0, 16.0  # of the Bouc-Wen law: the least and the most
MOST_HARDENING = 0.95  # at 1 an element would not yield at all


class NonlinearUnknowns(Unknowns):
    def __init__(self, setup: NonlinearSetup) -> None:
        super().__init__(setup, positive=setup.prior.lower >= 0)
        model = setup.model
        yields = model if isinstance(model, HystereticModel) else None
        elements = yields.law.names if yields else []
        self._add("exponent", np.full(len(elements), 0.7), mean=np.log(EXPONENT), names=elements)
        self._add_masses(setup, yields.linear.mass_parts.names if yields else [])
        # In a user's model a gain may be one of its own parameters, so none is added unasked.
        self._add_channels(setup, GAIN * bool(yields), lone_gain=True)

        # Logarithms of variances, each as a share of the size that the data gives it.
        self._add("noise", LEVEL * np.r_[setup.used, setup.measured], mean=np.log(1e-3))
        driven = np.isnan(setup.given.process) if yields else len(model.initial)
        self._add("process", np.full(int(driven), LEVEL), mean=np.log(1e-6))
        self._add("plastic", [LEVEL] * bool(yields), mean=np.log(1e-3))
        self._add("initial", [2 * LEVEL], mean=np.log(1e-3))
        self._add("walk", np.full(len(model.drifting), LEVEL), mean=np.log(1e-4))
        inputs = setup.unknown_inputs
        self._add("load", [LEVEL * np.isnan(setup.given.loads[loads[0]]) for loads in inputs])
        self._add("correlation_time", np.full(len(inputs), 2.0), mean=np.log(0.1))
        self._add("coherence", [2.0 * (len(loads) > 1) for loads in inputs])

        self.variances = self.mask(["noise", "process", "plastic", "initial", "walk", "load"])
        self._finish(setup, margin=6 * self.sd + 10)
        self.lower[self["exponent"]], self.upper[self["exponent"]] = np.log(EXPONENTS)
        if yields:
            for owner, size in zip(yields.law.owners[2], yields.law.sizes[2], strict=True):
                for i in np.flatnonzero(model.estimated == owner):
                    self.upper[i] = min(self.upper[i], np.log(MOST_HARDENING / size))
