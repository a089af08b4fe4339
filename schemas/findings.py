"""Things that a user should know about a result, and the verdict that they add up to."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from pydantic import BaseModel

Verdict = Literal["good", "doubtful", "failed"]
WORST_FIRST: tuple[Verdict, ...] = ("failed", "doubtful", "good")


class Finding(BaseModel):
    code: str  # stable from release to release, unlike the text; docs/results.md lists them
    severity: Verdict  # the best verdict that a result with this finding can get
    text: str
    evidence: dict[str, Any] = {}  # the names and numbers that it rests on


def finding(code: str, severity: Verdict, text: str, **evidence: Any) -> Finding:
    """NumPy's numbers in the evidence become Python's, which JSON can hold."""
    plain = {key: x.tolist() if hasattr(x, "tolist") else x for key, x in evidence.items()}
    return Finding(code=code, severity=severity, text=text, evidence=plain)


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda item: WORST_FIRST.index(item.severity))


def verdict(findings: Iterable[Finding]) -> Verdict:
    return min((item.severity for item in findings), key=WORST_FIRST.index, default="good")


def listed(figures: Mapping[str, float], form: str) -> str:
    """Names with their figures, the largest first."""
    names = sorted(figures, key=lambda name: -figures[name])
    return ", ".join(f"{name} ({form.format(figures[name])})" for name in names)
