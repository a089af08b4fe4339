"""The errors that polyrate raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class PolyrateError(Exception):
    """A fault whose message is written for the user."""


class InputError(PolyrateError, ValueError):
    """Bad input: the message names the file, the place and the remedy. Never retried."""


class EstimationError(PolyrateError, RuntimeError):
    """The filter diverged: the message gives the time and the likely cause."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the first few."""
    names, name = [n[:100] for n in known], name[:100]
    folded = {n.casefold(): n for n in names}
    begun = [n for n in folded if len(name) > 2 and n.startswith(name.casefold())]
    if near := get_close_matches(name.casefold(), folded, n=1) or begun:
        return f"Did you mean '{folded[near[0]]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
