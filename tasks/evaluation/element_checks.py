"""Which elements yielded, in words and as events."""

from collections.abc import Iterator

from polyrate.estimators.diagnostics.findings import Finding
from polyrate.schemas.summary import ElementResult, Event
from polyrate.structures.structure import Structure


def events(elements: dict[str, ElementResult]) -> list[Event]:
    found = [
        Event(kind="yielding", parameter=n, time=e.time or 0.0)
        for n, e in elements.items()
        if e.yielded
    ]
    return sorted(found, key=lambda event: event.time)


def vouched_for(
    elements: dict[str, ElementResult], structure: Structure, rough: bool, yielded: bool
) -> dict[str, ElementResult]:
    """A linear model's. If it is `rough`, it shows only that one far from yield stayed elastic."""
    limits = structure.hysteresis.properties(structure.start)[1] if structure.hysteresis else []
    return {
        name: own.model_copy(update={"yielded": None})
        if yielded or (rough and own.peak_deformation.value > limit / 2)
        else own
        for (name, own), limit in zip(elements.items(), limits, strict=True)
    }


def findings(elements: dict[str, ElementResult], structure: Structure) -> Iterator[Finding]:
    units = structure.hysteresis.units if structure.hysteresis else []
    for (name, e), unit in zip(elements.items(), units, strict=True):
        if e.yielded is False or not e.ductility:
            continue
        what = f"yielded at {e.time:.4g} s" if e.yielded else "may have yielded"
        peak, left = 1e3 * e.peak_deformation.value, 1e3 * e.residual_deformation.value
        yield Finding(
            "good",
            f"{name} {what}. It reached {peak:.3g} m{unit}, a ductility of "
            f"{e.ductility.value:.2g}, and {left:.2g} m{unit} remain.",
        )
    if unsure := [name for name, e in elements.items() if e.yielded is None and not e.ductility]:
        yield Finding(
            "doubtful",
            f"The record does not show whether {', '.join(unsure)} yielded. They went past half of "
            "their `yield_deformation`, but yielding explains no more than a linear model does, "
            "so the results are that model's.",
        )
    if elastic := [name for name, e in elements.items() if e.yielded is False and not e.ductility]:
        text = "stayed elastic, so the record does not show at what deformation that would end."
        yield Finding("good", f"{', '.join(elastic)} {text}")
