"""The unknowns of a linear structure's fit, beyond those that every fit has."""

import numpy as np

from polyrate.estimators.likelihoods.unknowns import GAIN, LEVEL, STEP, Unknowns
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup

# Typical standard deviations of logarithms.
FREQUENCY, DAMPING = 0.02, 0.5  # of each mode, beyond what the parameters give
RESIDUAL = 0.05  # of the frequency of a mode that lies beyond the data
LOAD_SIZE = 0.5  # of each of an unknown input's several loads
SLOPE = 1.0  # of a spectrum, from one breakpoint to the next
BREAKPOINTS = 14
# Means over sds, of the three settings in `sources.coherence` and in `sources.sweeping`.
COHERENCE = np.array([[-1.0, -6.0, 0.0], [3.0, 3.0, 3.0]])
TRAFFIC = np.array([[np.log(1e3), np.log(20.0), np.log(6.0)], [3.0, 1.0, 0.3]])

# The spectral levels come last. Each scales one source of variance and changes nothing else.
LEVELS = ("noise", "colour", "process", "load", "load_spectrum")


class LinearUnknowns(Unknowns):
    _growing = ("steps", "frequency", "damping", "notch", "process")

    def __init__(self, setup: LinearSetup) -> None:
        super().__init__(setup, positive=np.ones(len(setup.prior.start), bool))
        self._model, self._stiffness = setup.model, setup.stiffness
        modes, sensors = len(setup.omega), len(setup.sensors)
        steps = len(setup.changes) * int(setup.stiffness.sum())
        self._add("steps", np.full(steps, STEP), [f"step {i}" for i in range(steps)])
        self._add_masses(setup, setup.model.mass_parts.names)
        names = [f"mode {number}" for number in range(1, modes + 1)]
        # A mode beyond the Nyquist frequency responds as if statically, which leaves out its
        # amplification below it. Its frequency makes up for that, and says nothing of the others.
        beyond = setup.omega * setup.interval > np.pi
        groups = np.where(beyond, "residual", "frequency")
        self._add("frequency", np.where(beyond, RESIDUAL, FREQUENCY), groups, names=names)
        self._add("damping", np.full(modes, DAMPING), "damping", names=names)
        # How far each mode's process noise reaches beyond its resonance.
        self._add("notch", np.full(modes, 1.5), mean=0.5)
        # From 0 to 1: whether loads are linear between samples, or band-limited.
        self._add("hold", [0.5 * bool(setup.loads)], mean=0.5)
        self._add_channels(setup, GAIN, lone_gain=False)

        several = np.zeros(len(setup.loads))
        for loads in setup.unknown_inputs:
            several[loads] = len(loads) > 1 and not setup.is_traffic(loads)
        self._add("load_size", LOAD_SIZE * several, "load size")
        settings = [
            TRAFFIC if setup.is_traffic(loads) else COHERENCE * [[1], [len(loads) > 1]]
            for loads in setup.unknown_inputs
        ]
        mean, sd = np.hstack([np.zeros((2, 0)), *settings])
        self._add("coherence", sd, mean=mean)

        slopes = BREAKPOINTS - 1
        self._add("noise", LEVEL * setup.used, mean=np.log(1e-3))
        colours = np.repeat([f"colour {i}" for i in range(sensors)], slopes)
        self._add("colour", np.repeat(SLOPE * setup.used, slopes), colours)
        self._add("process", np.full(modes, LEVEL), mean=np.log(1e-6))
        inputs = np.r_[np.full(setup.measured.sum(), np.log(1e-5)), np.zeros(len(settings))]
        self._add("load", np.full(len(inputs), LEVEL), mean=inputs)
        spectra = np.repeat([f"spectrum {i}" for i in range(len(settings))], slopes)
        self._add("load_spectrum", np.full(len(spectra), SLOPE), spectra)

        self.levels = slice(self["noise"].start, self.size)
        self.reach = np.where(self.group == "", 1.0, 3.0)  # a group's scale may be up to 5
        self._finish(setup, margin=8 * self.sd + 30)
        self.lower[self["hold"]], self.upper[self["hold"]] = 0.0, 1.0

    def final_parameters(self, changes: int | None = None) -> np.ndarray:
        """The matrix from all unknowns to the parameters' logarithms, after so many `changes`.

        By default it is after all of them.
        """
        rows, each = super().final_parameters().copy(), np.eye(self.size)
        if len(steps := each[self["steps"]]):
            steps = steps.reshape(-1, self._stiffness.sum(), self.size)
            rows[self._stiffness] += steps[:changes].sum(axis=0)
        return rows

    def _shared_names(self, block: str) -> list[str]:
        """A reduced model holds other modes for other loads, so they go by the structure's."""
        if block not in ("frequency", "damping"):
            return self.names[block]
        numbers = self._model.mode_numbers[: len(self.names[block])]
        return [f"mode {number}" if number else "" for number in numbers]
