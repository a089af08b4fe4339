"""What the passes over a record have in common, whether the model is linear or not.

First the joint filter estimates the parameters with the motion, as the paper does, which gives
their histories. Constant parameters are best known from the whole record, so a second pass holds
them near the fit's values, and gives the motion.
"""

import tempfile
import time as clock
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import linalg

from polyrate.estimators.channels.corrections import CorrectedRecord
from polyrate.estimators.compiled.interface import Breakdown, FilterState
from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.motion.columns import Stretch
from polyrate.estimators.series import NoiseLevels
from polyrate.estimators.track import Track

# The joint filter's starting sd is this many times the fit's, but at most this share of the value.
WIDER, WIDEST = 10.0, 0.05
LOST = 1e3  # times its size: a parameter so far out has been lost
SURELY = 5.0  # sds below zero, at which a stiffness has been lost
IN_MEMORY = 2**27  # bytes of smoothed blocks, beyond which they wait on disk

Rows = Callable[[Track], "np.ndarray | slice"]  # picks the steps of a track that are stored
Progress = Callable[[str, float], None]  # takes a stage, and the share of it that is done


@dataclass
class JointPass:
    """What the joint filter went through."""

    start: np.ndarray  # the parameters' covariance at the first step
    bound_steps: np.ndarray  # by parameter, the steps at which one of its bounds was active
    constrained_steps: int = 0
    seconds: float = 0.0  # that the filter itself took
    lost_at: float | None = None  # when it broke down from its wide start, if it did
    end: FilterState | None = None


class Motion:
    """A fitted model with its record, ready for passes of the filter. Each can be run again.

    Attributes:
        work: The steps filtered so far, forward or backward.
        joint: Is set by `follow_parameters`.
    """

    fit: Fit
    record: CorrectedRecord
    noise: NoiseLevels
    period: float  # of the first mode, or of the sensors' strongest cycles, in seconds
    envelope: tuple[np.ndarray, np.ndarray]  # times, and the amplitude there over its mean
    work: int
    joint: JointPass
    states_have_parameters = False  # whether the pass for the motion estimates them all too
    form_error_varies = False  # whether `form_variances` differ from record to record

    def stretches(
        self, smooth: bool, rows: Rows, progress: Progress, scratch: Path | None = None
    ) -> Iterator[Stretch]:
        """The motion and its bands, block by block in order of time.

        Args:
            smooth: Whether each step rests on the whole record, and not only on its past.
            rows: Picks the steps that get the columns of the table of states.
            scratch: The folder in which a long record's smoothed blocks wait.
        """
        raise NotImplementedError

    def _joint_steps(self, covariance: np.ndarray) -> Iterator[tuple[Track, FilterState]]:
        raise NotImplementedError

    def _narrow_start(self) -> np.ndarray:
        return joint_start(self.fit, 1.0, WIDEST / WIDER)

    def follow_parameters(
        self, write: Callable[[Iterator[Track]], None], progress: Progress
    ) -> None:
        """Runs the joint filter. `write` takes its tracks, and is called anew if it restarts."""
        try:
            write(self._watched(joint_start(self.fit), progress))
        except Breakdown as error:
            write(self._watched(self._narrow_start(), progress))
            self.joint.lost_at = error.time

    def _watched(self, start: np.ndarray, progress: Progress) -> Iterator[Track]:
        setup, time = self.fit.likelihood.setup, self.record.timeline.time
        prior, count = setup.prior, len(start)
        largest = LOST * np.maximum(prior.sd, abs(self.fit.posterior.parameters(0)))
        owners = np.concatenate(
            [np.flatnonzero(np.isfinite(x)) for x in (prior.lower, prior.upper)]
        )
        joint = self.joint = JointPass(start, np.zeros(count, int))
        began = clock.perf_counter()
        for track, end in self._joint_steps(start):
            joint.seconds, joint.end = joint.seconds + clock.perf_counter() - began, end
            theta, sd = track.means[:, :count], track.sd[:, :count]
            lost = np.any((abs(theta) > largest) | (setup.stiffness & (theta + SURELY * sd < 0)), 1)
            if lost.any():  # stop it before it wastes the rest of the record
                raise Breakdown(track.time[lost.argmax()], track)
            if track.active.size:
                np.add.at(joint.bound_steps, owners, track.active.sum(axis=0))
                joint.constrained_steps += int(track.active.any(axis=1).sum())
            progress("filtering", share_done(time, track))
            yield track
            began = clock.perf_counter()

    def final_parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In SI: values, their covariance, and the part of each sd that varies between records.

        They are the fit's, but the joint filter's last for a parameter that drifts.
        """
        fit, setup, end = self.fit, self.fit.likelihood.setup, self.joint.end
        assert end is not None
        values, drifts, count = fit.posterior.parameters(), setup.prior.drift > 0, len(setup.vital)
        if setup.bounded:
            values = values.clip(setup.prior.lower, setup.prior.upper)
        values = np.where(drifts, end.x[:count], values)
        slopes = fit.posterior.unknowns.slopes_at(values)
        drifted = end.P[:count, :count] * np.outer(drifts, drifts)
        random = fit.random_sd() ** 2 + fit.likelihood.form_variances * self.form_error_varies
        covariance = fit.parameter_covariance() * np.outer(slopes, slopes) + drifted
        return values, covariance, np.sqrt(random * slopes**2 + np.diag(drifted))


def joint_start(fit: Fit, factor: float = WIDER, widest: float = WIDEST) -> np.ndarray:
    """The parameters' covariance for the joint filter, with nearly all that is known forgotten."""
    slopes = fit.posterior.unknowns.slopes_at(fit.posterior.parameters(0))
    return scaled_covariance(fit.parameter_covariance(0, wide=False), slopes, factor, widest)


def scaled_covariance(
    covariance: np.ndarray, slopes: np.ndarray, factor: float, widest: float
) -> np.ndarray:
    """The parameters' covariance in SI, from that of their unknowns and the `slopes` to SI.

    Along each principal axis the sd is multiplied by `factor`, but held to `widest`.
    """
    variances, axes = linalg.eigh(covariance)
    root = slopes[:, None] * axes * np.minimum(factor * np.sqrt(variances.clip(0)), widest)
    return root @ root.T


def share_done(time: np.ndarray, track: Track) -> float:
    return float(np.searchsorted(time, track.time[-1], side="right") / len(time))


def in_reverse(
    blocks: Iterable[Iterable[np.ndarray]], scratch: Path | None
) -> Iterator[list[np.ndarray]]:
    """Blocks of arrays from a backward pass, in order of time. Memory stays bounded."""
    # The first to be read comes last, and it is the last ones that stay in memory.
    with tempfile.TemporaryFile(dir=scratch) as file:
        waiting, places = deque[list[np.ndarray]](), []
        for block in blocks:
            waiting.append(list(block))
            while sum(array.nbytes for arrays in waiting for array in arrays) > IN_MEMORY:
                places.append((file.tell(), len(waiting[0])))
                for array in waiting.popleft():
                    np.save(file, array)
        while waiting:
            yield waiting.pop()
        for start, count in reversed(places):
            file.seek(start)
            yield [np.load(file) for _ in range(count)]
