"""The unknowns of a fit, as one vector in named blocks, and their Gaussian prior.

Sizes are logarithms. The prior is hierarchical: errors of the study come in groups, and a group's
sd is a typical one times a scale. The data decides that scale (empirical Bayes), and makes it tiny
for a group that it has no use for. docs/method.md has the equations.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from polyrate.estimators.covariance import solve
from polyrate.estimators.likelihoods.setup import Setup

# Typical standard deviations, of logarithms but for the delay.
STIFFNESS_COMMON = 0.5  # of a factor on all stiffnesses
STIFFNESS_OWN = 0.35  # of each one beside that factor
STEP = 0.2  # of a change in a stiffness, as damage causes
MASS, GAIN = 0.03, 0.02
DELAY = 2.0  # sampling intervals
LEVEL = 4.0  # of a variance, which is all but unknown beforehand
FLOOR = 1e-6  # of a channel's variance: no model and no sensor is taken to be finer

# What belongs to the installation, and so is the same in all of its records.
SHARED = ("parameters", "exponent", "mass", "frequency", "damping", "gain", "delay")


class Unknowns:
    """`unknowns["mass"]` is the slice of the vector that holds the masses' block.

    Attributes:
        mean, sd: Of the prior, by unknown. One whose sd is zero is fixed.
        group: By unknown, the name of the scale on its sd; empty if there is none.
        has_common_factor: Flags the parameters that share a factor on all stiffnesses.
        names: For each shared block, what its entries belong to, such as the sensors.
        lower, upper: The bounds of the search.
        reach: By unknown, the longest step of the optimiser, in prior sds.
        levels: The slice of those that the likelihood can maximise on their own.
        learnt: Flags those whose prior comes from other records.
    """

    lower: np.ndarray
    upper: np.ndarray
    reach: "np.ndarray | float" = 1.0
    levels = slice(0, 0)

    def __init__(self, setup: Setup, positive: np.ndarray) -> None:
        """Lays out the parameters. A subclass adds the other blocks, and then calls `_finish`.

        A parameter that is `positive` is held as its logarithm, any other in units of its sd.
        """
        self.slices: dict[str, slice] = {}
        self.names: dict[str, list[str]] = {}
        self.mean, self.sd, self.group = np.zeros(0), np.zeros(0), np.zeros(0, str)
        prior = setup.prior
        self._positive, self._units = positive, prior.sd
        self.has_common_factor = setup.stiffness & ~prior.stated
        size = np.where(prior.start > 0, prior.start, prior.sd / 10)
        share = np.where(positive, np.where(prior.start > 0, prior.sd / size, 2.0), 1.0)
        start = self.from_values(np.where(positive, size, prior.start))
        sd = np.where(self.has_common_factor, STIFFNESS_OWN, share)
        self._add("parameters", sd, mean=start, names=setup.model.parameters)

    def _add(
        self,
        block: str,
        sd: ArrayLike,
        group: ArrayLike = "",
        mean: ArrayLike = 0.0,
        names: Sequence[str] = (),
    ) -> None:
        count = np.size(sd)
        self.slices[block] = slice(len(self.sd), len(self.sd) + count)
        self.sd = np.r_[self.sd, sd]
        self.mean = np.r_[self.mean, np.broadcast_to(mean, count)]
        self.group = np.concatenate([self.group, np.broadcast_to(np.array(group, str), count)])
        if block in SHARED:
            self.names[block] = list(names)

    def _add_masses(self, setup: Setup, names: Sequence[str]) -> None:
        stated = setup.mass_uncertainty
        typical = MASS * (len(names) > 1)  # a lone mass has nothing to be compared with
        sd = np.full(len(names), typical if stated is None else stated)
        self._add("mass", sd, "scale" * (stated is None), names=names)

    def _add_channels(self, setup: Setup, typical_gain: float, lone_gain: bool) -> None:
        """Each channel's gain, and each sensor's delay.

        A lone channel has nothing to be compared with. So its clock is taken as right, and its
        gain too, unless the model can tell a `lone_gain` and the study leaves that open.
        """
        model, present = setup.model, np.r_[setup.used, setup.measured]
        compared = present & (present.sum() > 1)
        is_open = np.array([channel.free_gain for channel in setup.channels])
        sd = np.where(is_open, present if lone_gain else compared, typical_gain * compared)
        self._add("gain", sd, np.where(is_open, "", "scale"), names=model.sensors + model.loads)

        is_open = np.array([sensor.free_delay for sensor in setup.sensors])
        is_open |= any(load.free_delay for load in setup.loads if load)
        sd = compared[: len(is_open)] * (DELAY * setup.interval) * np.where(is_open, 5, 1)
        # With no load measured, a delay that all share does not show. So one clock is the time.
        trusted = np.flatnonzero(setup.used & ~is_open)
        if len(trusted) and not setup.measured.any():
            sd[min(trusted, key=lambda i: round(setup.sensors[i].interval / setup.interval, 2))] = 0
        self._add("delay", sd, np.where(is_open, "", "delay"), names=model.sensors)

    def _finish(self, setup: Setup, margin: np.ndarray) -> None:
        """Sets the bounds, so far from the mean, and takes over what other records have shown."""
        self.lower, self.upper = self.mean - margin, self.mean + margin
        if setup.bounded:
            self.lower[self["parameters"]] = self.from_values(setup.prior.lower)
            self.upper[self["parameters"]] = self.from_values(setup.prior.upper)
        self.learnt = np.zeros(self.size, bool)
        if setup.learnt:
            self.learnt = np.isin(self.keys, setup.learnt.keys)
            known = setup.learnt.marginal(self.keys[self.learnt].tolist())
            self.mean[self.learnt] = known.mean
            self._learnt_precision = solve(known.covariance, np.eye(len(known.mean)))

    @property
    def size(self) -> int:
        return len(self.mean)

    def __getitem__(self, block: str) -> slice:
        return self.slices[block]

    def mask(self, blocks: Iterable[str]) -> np.ndarray:
        """Flags the unknowns of these blocks that are not fixed."""
        chosen = np.zeros(self.size, bool)
        for block in blocks:
            chosen[self[block]] = True
        return chosen & (self.sd > 0)

    @property
    def open_delays(self) -> np.ndarray:
        return self.mask(["delay"]) & (self.group == "")

    @cached_property
    def keys(self) -> np.ndarray:
        """By unknown, the name under which other records know it, or "" if it is this one's alone.

        A clock that is left open is set anew in each record, so its delay is not shared.
        """
        keys = np.full(self.size, "", object)
        for block in self.names:
            keys[self[block]] = [name and f"{block}/{name}" for name in self._shared_names(block)]
        keys[(self.sd == 0) | self.open_delays] = ""
        return keys.astype(str)

    def _shared_names(self, block: str) -> list[str]:
        return self.names[block]

    def blocks(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {block: x[place] for block, place in self.slices.items()}

    def from_blocks(self, blocks: Mapping[str, ArrayLike]) -> np.ndarray:
        """A vector of another fit's values where they suit this one, and else the prior's mean."""
        x = self.mean.copy()
        for block, place in self.slices.items():
            values, size = np.asarray(blocks.get(block, ())), place.stop - place.start
            if len(values) == size or block in self._growing:
                x[place][: len(values)] = values[:size]
        return np.where(self.sd > 0, x, self.mean)

    _growing: tuple[str, ...] = ()  # blocks whose first entries mean the same at any length

    def from_values(self, theta: np.ndarray) -> np.ndarray:
        """The parameters' unknowns, from their values in SI."""
        return np.where(self._positive, np.log(theta.clip(1e-300)), theta / self._units)

    def to_values(self, block: np.ndarray) -> np.ndarray:
        """The parameters' values in SI, from their unknowns."""
        return np.where(self._positive, np.exp(block * self._positive), block * self._units)

    def slopes_at(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each parameter's value in its own unknown, at these values."""
        return np.where(self._positive, theta, self._units)

    def final_parameters(self, changes: int | None = None) -> np.ndarray:
        """The matrix from all unknowns to those of the parameters at the end of the record."""
        return np.eye(self.size)[self["parameters"]]

    def gains(self, x: np.ndarray) -> np.ndarray:
        """Each channel's. No record shows an error that all share, so the errors average zero."""
        logs = x[..., self["gain"]]
        errs = (self.group[self["gain"]] != "") & (self.sd[self["gain"]] > 0)
        return np.exp(logs - errs * (logs @ errs)[..., None] / max(errs.sum(), 1))

    def precision(self, scales: Mapping[str, float]) -> np.ndarray:
        """The prior's inverse covariance, with each group's sd multiplied by its scale."""
        if scales != self._last[0]:  # the optimiser asks many times for the same
            self._last = dict(scales), self._precision(scales)
        return self._last[1].copy()

    _last: tuple[dict[str, float] | None, np.ndarray] = None, np.zeros(0)

    def _precision(self, scales: Mapping[str, float]) -> np.ndarray:
        precision = prior_precision(self.sd, self.group, self.has_common_factor, scales)
        if self.learnt.any():
            precision *= np.outer(~self.learnt, ~self.learnt)
            precision[np.ix_(self.learnt, self.learnt)] = self._learnt_precision
        return precision


def prior_precision(
    sd: np.ndarray, group: np.ndarray, has_common_factor: np.ndarray, scales: Mapping[str, float]
) -> np.ndarray:
    """The inverse of diag(sd * scale)^2 + STIFFNESS_COMMON^2 c c', where c flags stiffnesses."""
    sd = sd * [scales.get(name, 1.0) for name in group.tolist()]
    precision = np.diag(np.where(sd > 0, sd, 1.0) ** -2.0)
    # Sherman and Morrison's formula.
    column = precision[:, np.flatnonzero(has_common_factor)].sum(axis=1)
    near = slice(len(has_common_factor))
    precision[near, near] -= np.outer(column[near], column[near]) / (
        STIFFNESS_COMMON**-2 + column.sum()
    )
    return precision
