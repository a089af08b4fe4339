"""Everything that the calibration estimates, as one vector with a Gaussian prior.

Sizes are logarithms. Errors of the study come in groups, whose sd is a multiple of the typical one
below; the data decides that multiple, and makes it tiny for a group that it has no use for.
"""

import numpy as np

from polyrate.estimators.calibration.layout import Layout
from polyrate.estimators.calibration.setup import Setup

# Standard deviations, of logarithms but for the delay.
STIFFNESS_OWN, STEP = 0.35, 0.2
MASS, GAIN, FREQUENCY, DAMPING, LOAD_SIZE = 0.03, 0.02, 0.02, 0.5, 0.5
DELAY = 2.0  # sampling intervals
SLOPE = 1.0  # of a spectrum, from one breakpoint to the next
LEVEL = 4.0  # of a variance
BREAKPOINTS = 14
# Means over sds, of the three settings in `sources.coherence` and in `sources.sweeping`.
COHERENCE = np.array([[-1.0, -6.0, 0.0], [3.0, 3.0, 3.0]])
TRAFFIC = np.array([[np.log(1e3), np.log(20.0), np.log(6.0)], [3.0, 1.0, 0.3]])

# The spectral levels come last. Each scales one source of variance and changes nothing else.
LEVELS = ("noise", "colour", "process", "load", "load_spectrum")


class Unknowns(Layout):
    def __init__(self, setup: Setup) -> None:
        prior, modes, n = setup.prior, len(setup.omega), len(setup.sensors)
        size = np.where(prior.start > 0, prior.start, prior.sd / 10)
        share = np.where(prior.start > 0, prior.sd / size, 2.0)
        super().__init__(setup.stiffness & ~prior.stated)
        self._add("parameters", np.where(self._shared, STIFFNESS_OWN, share), mean=np.log(size))
        steps = len(setup.changes) * int(setup.stiffness.sum())
        self._add("steps", np.full(steps, STEP), [f"step {i}" for i in range(steps)])

        masses, stated = np.ones(len(setup.model.mass_parts.names)), setup.mass_uncertainty
        # Like a lone channel's gain, a lone mass is relative to nothing.
        typical = MASS * (len(masses) > 1)
        self._add(
            "mass", masses * (typical if stated is None else stated), "scale" * (stated is None)
        )
        self._add("frequency", np.full(modes, FREQUENCY), "frequency")
        self._add("damping", np.full(modes, DAMPING), "damping")
        self._add("notch", np.full(modes, 1.5), mean=0.5)
        # From 0 to 1: whether loads are linear between samples, or band-limited.
        self._add("hold", [0.5 * bool(setup.loads)], mean=0.5)

        # A lone channel's gain and clock are relative to nothing.
        has = np.r_[setup.used, setup.measured]
        has &= has.sum() > 1
        free = np.array([channel.free_gain for channel in setup.channels])
        self._add("gain", has * np.where(free, 1.0, GAIN), np.where(free, "", "scale"))
        free = np.array([sensor.free_delay for sensor in setup.sensors])
        free |= any(load.free_delay for load in setup.loads if load)
        delay = DELAY * setup.interval
        self._add("delay", has[:n] * delay * np.where(free, 5, 1), np.where(free, "", "delay"))

        several = np.zeros(len(setup.loads))
        for loads in setup.unknown_inputs:
            several[loads] = len(loads) > 1 and not setup.is_traffic(loads)
        self._add("load_size", LOAD_SIZE * several, "load size")
        lists = [
            TRAFFIC if setup.is_traffic(loads) else COHERENCE * [[1], [len(loads) > 1]]
            for loads in setup.unknown_inputs
        ]
        mean, sd = np.hstack([np.zeros((2, 0)), *lists])
        self._add("coherence", sd, mean=mean)

        slopes = BREAKPOINTS - 1
        self._add("noise", LEVEL * setup.used, mean=np.log(1e-3))
        colours = np.repeat([f"colour {i}" for i in range(n)], slopes)
        self._add("colour", np.repeat(SLOPE * setup.used, slopes), colours)
        self._add("process", np.full(modes, LEVEL), mean=np.log(1e-6))
        inputs = np.r_[np.full(setup.measured.sum(), np.log(1e-5)), np.zeros(len(lists))]
        self._add("load", np.full(len(inputs), LEVEL), mean=inputs)
        spectra = np.repeat([f"spectrum {i}" for i in range(len(lists))], slopes)
        self._add("load_spectrum", np.full(len(spectra), SLOPE), spectra)

        self.levels = slice(self["noise"].start, self.size)
        self.lower, self.upper = self.mean - 8 * self.sd - 30, self.mean + 8 * self.sd + 30
        self.lower[self["hold"]], self.upper[self["hold"]] = 0.0, 1.0
        if setup.bounded:
            self.lower[self["parameters"]] = np.log(prior.lower.clip(1e-300))
            self.upper[self["parameters"]] = np.log(prior.upper.clip(1e-300))

    def carried(self, other: "Unknowns", x: np.ndarray) -> np.ndarray:
        """The values in another layout's vector, as far as they fit this one."""
        ours = self.mean.copy()
        for name, place in self.slices.items():
            values, size = x[other[name]], place.stop - place.start
            if len(values) == size or name in ("steps", "frequency", "damping", "notch", "process"):
                ours[place][: len(values)] = values[:size]
        return np.where(self.sd > 0, ours, self.mean)
