"""Everything that the calibration of a nonlinear model does not know, and its prior."""

import numpy as np

from polyrate.estimators.calibration.layout import Layout
from polyrate.estimators.calibration.unknowns import DELAY, GAIN, LEVEL, MASS, STIFFNESS_OWN
from polyrate.estimators.nonlinear.setup import Setup
from polyrate.structures.hysteretic import EXPONENT, HystereticModel

EXPONENTS = 1.0, 16.0  # of the Bouc-Wen law: the least and the most
MOST_HARDENING = 0.95


class Unknowns(Layout):
    """A parameter that must stay positive is its logarithm, and any other a multiple of its sd."""

    def __init__(self, setup: Setup) -> None:
        model, prior = setup.model, setup.prior
        structure = model.structure if isinstance(model, HystereticModel) else None
        stiffness = structure.is_stiffness()[model.estimated] if structure else prior.start * 0 > 0
        super().__init__(stiffness & ~prior.stated)
        self.positive, self._units = prior.lower >= 0, prior.sd
        size = np.where(prior.start > 0, prior.start, prior.sd / 10)
        share = np.where(self.positive, np.where(prior.start > 0, prior.sd / size, 2.0), 1.0)
        start = self.from_values(np.where(self.positive, size, prior.start))
        self._add("parameters", np.where(self._shared, STIFFNESS_OWN, share), mean=start)
        elements = len(model.exponents) if isinstance(model, HystereticModel) else 0
        self._add("exponent", np.full(elements, 0.7), mean=np.log(EXPONENT))

        parts = len(model.linear.mass_parts.names) if isinstance(model, HystereticModel) else 0
        stated = setup.mass_uncertainty
        masses = np.full(parts, MASS * (parts > 1) if stated is None else stated)
        self._add("mass", masses, "scale" * (stated is None))
        # In a user's model a gain may be one of its own parameters, so none is added unasked.
        has, n = np.r_[setup.used, setup.series.measured], len(setup.used)
        typical = GAIN * bool(structure) * (has.sum() > 1)
        free = setup.free_gain
        self._add("gain", has * np.where(free, 1.0, typical), np.where(free, "", "scale"))
        free = setup.free_delay[:n] | setup.free_delay[n:].any()
        delays = has[:n] * (has.sum() > 1) * DELAY * model.interval * np.where(free, 5, 1)
        self._add("delay", delays, np.where(free, "", "delay"))

        # Logarithms of variances, each as a share of the size that the data gives it.
        self._add("noise", LEVEL * has, mean=np.log(1e-3))
        driven = len(model.initial) if not structure else np.isnan(setup.process_noise)
        self._add("process", np.full(int(driven), LEVEL), mean=np.log(1e-6))
        self._add("plastic", [LEVEL] * bool(structure), mean=np.log(1e-3))
        self._add("initial", [2 * LEVEL], mean=np.log(1e-3))
        self._add("walk", np.full(len(model.drifting), LEVEL), mean=np.log(1e-4))
        inputs = setup.unknown_inputs
        self._add("load", [LEVEL * np.isnan(setup.given[n + loads[0]]) for loads in inputs])
        self._add("correlation_time", np.full(len(inputs), 2.0), mean=np.log(0.1))
        self._add("coherence", [2.0 * (len(loads) > 1) for loads in inputs])

        self.is_level = self.mask(["noise", "process", "plastic", "initial", "walk", "load"])
        self.lower, self.upper = self.mean - 6 * self.sd - 10, self.mean + 6 * self.sd + 10
        self.lower[self["exponent"]], self.upper[self["exponent"]] = np.log(EXPONENTS)
        own = self["parameters"]
        if setup.bounded:
            self.lower[own], self.upper[own] = map(self.from_values, (prior.lower, prior.upper))
        if structure and structure.hysteresis:
            law = structure.hysteresis
            for owner, size in zip(law.owners[2], law.sizes[2], strict=True):
                for i in np.flatnonzero(model.estimated == owner):
                    self.upper[i] = min(self.upper[i], np.log(MOST_HARDENING / size))

    def from_values(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self.positive, np.log(theta.clip(1e-300)), theta / self._units)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The estimated parameters, in SI."""
        own = x[self["parameters"]]
        return np.where(self.positive, np.exp(own * self.positive), own * self._units)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Of `values`, each in its own unknown."""
        return np.where(self.positive, self.values(x), self._units)
