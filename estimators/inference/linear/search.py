"""The search for the highest maximum: one loop, which climbs from each start that it is offered.

Starts are compared by quick fits of the strongest window. Only the best of those gets the full
fit, and a generator of starts looks at that to see whether any more are called for.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polyrate.estimators.channels.corrections import ChannelCorrections
from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.inference.linear.climbs import (
    HEAVY,
    ROUGHLY,
    ROUNDS,
    LinearPosterior,
    exact_cost,
    heavily_damped,
    is_same,
)
from polyrate.estimators.inference.trace import Trace
from polyrate.estimators.likelihoods.whittle.likelihood import Spectra, WhittleLikelihood
from polyrate.estimators.signals.matching import Correction

LinearFit = Fit[WhittleLikelihood]

MOST_ROUNDS = 100  # of the optimiser, after which no more starts are tried
PATIENCE = 8  # a climb is given up if so many rounds like its last would not reach the best
BAND_ERROR = 100.0  # in log posterior: by so much the costs in two sets of bands may differ


class Start(NamedTuple):
    label: str  # in words, for the report
    posterior: LinearPosterior  # has yet to move
    # For a start whose channels were changed: how, and whether its end bears that out.
    corrections: ChannelCorrections | None = None
    is_borne_out: Callable[[LinearPosterior], bool] = lambda _: True
    is_refinement: bool = False  # of the best maximum itself, whose place it may then take
    has_other_data: bool = False  # so that its cost does not compare with the best fit's


Generator = Callable[["Search"], Iterator[Start]]


class Search:
    """The state of the loop.

    Attributes:
        spectra: The window on which starts are compared, with the channels as they now stand.
        starts: The posteriors that the climbs on those channels began at.
        ends: The distinct maxima that they reached.
        confirmed: Whether two different starts have led to the best maximum.
        uncorrected: The best quick fit from before any fault of a channel was undone.
    """

    def __init__(
        self,
        spectra: Spectra,
        trace: Trace,
        finish: Callable[[LinearFit], LinearFit] = lambda fit: fit,
        corrections: ChannelCorrections | None = None,
    ) -> None:
        """`finish` makes the full fit from a quick one."""
        self.spectra, self.trace, self._finish = spectra, trace, finish
        self.corrections = corrections or ChannelCorrections(
            [Correction()] * len(spectra.setup.channels)
        )
        self.starts, self.ends = list[LinearPosterior](), list[LinearPosterior]()
        self.confirmed = False
        self.uncorrected: LinearFit | None = None
        self._rough: LinearPosterior | None = None
        self._best: LinearFit | None = None

    @property
    def rough(self) -> LinearPosterior:
        """The best quick fit so far."""
        assert self._rough is not None
        return self._rough

    @property
    def best(self) -> LinearFit:
        """Its full fit, which is made when it is first asked for."""
        self._best = self._best or self._finish(Fit(self.rough, self.corrections))
        return self._best

    def with_delays(self, x: np.ndarray) -> np.ndarray:
        """These unknowns with the best fit's small delays, which no quick fit would find again."""
        held = self.spectra.unknowns.group == "delay"
        return x if self._rough is None else np.where(held, self._rough.x, x)

    def at(self, label: str, x: np.ndarray, damping: float = HEAVY) -> Start:
        return Start(label, heavily_damped(self.spectra, self.with_delays(x), damping))

    def run(self, of_structure: Sequence[Generator], others: Iterable[Generator] = ()) -> "Search":
        """Climbs from the starts of each generator in turn, while the effort allows.

        Once the channels have been changed, the generators `of_structure` come again.
        """
        queue, most = deque([*of_structure, *others]), self.trace.rounds + MOST_ROUNDS
        while queue and self.trace.rounds < most:
            corrections = self.corrections
            for start in queue.popleft()(self):
                self._climb(start)
                if self.corrections is not corrections:
                    queue.extendleft(g for g in reversed(of_structure) if g not in queue)
                    break
        return self

    def _climb(self, start: Start) -> None:
        rough, gains = self._rough, list[float]()
        is_other = start.corrections is None and not start.is_refinement

        def has_merged(posterior: LinearPosterior) -> bool:
            assert rough is not None
            return (
                is_other and is_same(posterior, rough) and posterior.cost > rough.cost - BAND_ERROR
            )

        def give_up(posterior: LinearPosterior, gain: float) -> bool:
            gains.append(gain)
            if rough is None or start.has_other_data or len(gains) < 3:
                return False
            behind = posterior.cost - rough.cost - BAND_ERROR
            return behind > PATIENCE * max(gains[-2:]) or has_merged(posterior)

        end = self.trace.climb(start.label, start.posterior, ROUNDS, ROUGHLY, give_up=give_up)
        if start.corrections:
            if start.is_borne_out(end):
                if start.corrections.faulty and not self.uncorrected:
                    self.uncorrected = Fit(self.rough, self.corrections)
                self.spectra, self.corrections = end.likelihood.spectra, start.corrections
                self.starts, self.ends = [start.posterior], [end]
                self._rough, self._best, self.confirmed = end, None, False
            else:
                self.trace.judge("worse")
            return
        self.starts += [start.posterior] * is_other
        self.ends += [end] * (is_other and not any(is_same(end, other) for other in self.ends))
        if rough is not None and has_merged(end):
            self.confirmed = True
            self.trace.judge("same")
        elif rough is None or _is_higher(end, rough):
            self._rough, self._best = end, None
            self.confirmed &= start.is_refinement
        else:
            self.trace.judge("worse")


def _is_higher(first: LinearPosterior, second: LinearPosterior) -> bool:
    return (
        first.cost < second.cost + BAND_ERROR and exact_cost(first) < exact_cost(second) - ROUGHLY
    )
