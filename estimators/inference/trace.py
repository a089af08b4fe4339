"""The record of a search: each climb, where it began, and where it ended."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from polyrate.estimators.inference.optimiser import maximise
from polyrate.estimators.inference.posterior import L, Posterior
from polyrate.schemas.summary import Climb, Outcome


@dataclass
class Trace:
    """Every climb of a fit goes through `climb`, which also tells how far the work has come."""

    progress: Callable[[str, float], None] = lambda *_: None  # takes a stage, and its share done
    climbs: list[Climb] = field(default_factory=list)
    _note: str = ""

    @contextmanager
    def noting(self, note: str) -> Iterator[None]:
        """Adds these words to the start of each climb within."""
        before, self._note = self._note, f"{self._note}, {note}"
        try:
            yield
        finally:
            self._note = before

    @property
    def rounds(self) -> int:
        return sum(climb.rounds for climb in self.climbs)

    def climb(
        self,
        label: str,
        start: Posterior[L],
        rounds: int,
        tolerance: float,
        learn: bool = False,
        give_up: Callable[[Posterior[L], float], bool] = lambda *_: False,
    ) -> Posterior[L]:
        """As `maximise`. `label` says what the start is, in words for the report."""
        done, label = 0, label + self._note

        def watch(posterior: Posterior[L], gain: float) -> bool:
            nonlocal done
            done += 1
            self.progress(f"calibrating from {label}", done / rounds)
            return give_up(posterior, gain)

        self.progress(f"calibrating from {label}", 0.0)
        end = maximise(start, rounds, tolerance, learn, watch)
        error, hertz = float(end.likelihood.output_errors.max()), end.likelihood.first_hertz
        self.climbs.append(
            Climb(start=label, rounds=done, frequency_hz=hertz, output_error_percent=100 * error)
        )
        return end

    def judge(self, outcome: Outcome, since: int = -1) -> None:
        """Says what became of the last climb, or of all from the index `since` on."""
        for climb in self.climbs[since:]:
            climb.outcome = outcome
