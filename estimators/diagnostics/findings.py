"""Things that a user should know about a result, and the verdict that they add up to."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from polyrate.schemas.summary import Verdict

WORST_FIRST: tuple[Verdict, ...] = ("failed", "doubtful", "good")


class Finding(NamedTuple):
    verdict: Verdict  # the best that a result with this finding can get
    text: str


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: WORST_FIRST.index(finding.verdict))


def verdict(findings: Iterable[Finding]) -> Verdict:
    return min((finding.verdict for finding in findings), key=WORST_FIRST.index, default="good")


def listed(figures: Mapping[str, float], form: str) -> str:
    """Names with their figures, the largest first."""
    names = sorted(figures, key=lambda name: -figures[name])
    return ", ".join(f"{name} ({form.format(figures[name])})" for name in names)
