"""Progress reports, for whoever is listening."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Protocol

Progress = Callable[[str, float], None]  # takes a stage, and the share of it that is done


class Listener(Protocol):
    def stage(self, text: str, share: float | None) -> None: ...

    def count(self, done: int, total: int) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def tell(text: str, share: float | None = None) -> None:
    """What is going on, and how much of it is done."""
    if found := listener.get():
        found.stage(text, share)


def count(done: int, total: int) -> None:
    """How many of several jobs have ended."""
    if found := listener.get():
        found.count(done, total)
