"""Which elements yielded, in words and as events."""

from collections.abc import Iterator

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.evaluation.faults import channel_fault
from polyrate.estimators.inference.gross_errors import NOTABLE
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.schemas.findings import Finding, finding
from polyrate.schemas.record import Use
from polyrate.schemas.summary import ElementResult, Event, Summary
from polyrate.structures.structure import Structure

NEAR_YIELD = 0.5  # of its starting yield deformation, which may well be off by so much
AMPLIFIED = 30.0  # times a linear model's motion, which is beyond the ductility of any structure
# What a linear model says of a structure that yielded. These blame a sensor, a mass or a start.
SYMPTOMS = {
    *("output_error", "no_fit", "inputs_insufficient", "no_distinct_peak", "unmodelled_peak"),
    *("study_errors", "stiffness_step", "unsteady_stiffness", "far_from_start", "fixed_stiffness"),
    *("not_converged", "given_noise", "joint_filter_lost", "yield_unsure"),
    *("changed_since_calibration", "calibration_outdated", "calibration_misfit"),
}


def events(elements: dict[str, ElementResult]) -> list[Event]:
    yielded = {name: e.time or 0.0 for name, e in elements.items() if e.yielded}
    first = sorted(yielded, key=yielded.__getitem__)
    return [Event(kind="yielding", parameter=name, time=yielded[name]) for name in first]


def vouched_for(estimate: Estimate) -> dict[str, ElementResult]:
    """The elements. A linear model cannot always vouch that they stayed elastic."""
    results, motion = estimate.histories.elements, estimate.motion
    if not (results and isinstance(motion, LinearMotion)):
        return results
    likelihood = motion.fit.likelihood
    if estimate.yield_signs:
        return {name: e.model_copy(update={"yielded": None}) for name, e in results.items()}
    rough = likelihood.output_errors.max() > NOTABLE or not likelihood.setup.measured.all()
    return unsure_near_yield(results, likelihood.setup.model.structure) if rough else results


def unsure_near_yield(
    results: dict[str, ElementResult], structure: Structure
) -> dict[str, ElementResult]:
    """A rough linear model shows only that an element far from its yield stayed elastic."""
    assert structure.hysteresis
    limits = structure.hysteresis.properties(structure.start)[1]
    return {
        name: e.model_copy(update={"yielded": None})
        if e.peak_deformation.value > NEAR_YIELD * limit
        else e
        for (name, e), limit in zip(results.items(), limits, strict=True)
    }


def elements(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    if summary.elements:
        yield from of_elements(summary.elements, estimate.fit.likelihood.setup.model.structure)


def of_elements(results: dict[str, ElementResult], structure: Structure) -> Iterator[Finding]:
    units = structure.hysteresis.units if structure.hysteresis else []
    for (name, e), unit in zip(results.items(), units, strict=True):
        if e.yielded is False or not e.ductility:
            continue
        what = f"yielded at {e.time:.4g} s" if e.yielded else "may have yielded"
        peak, left = 1e3 * e.peak_deformation.value, 1e3 * e.residual_deformation.value
        text = (
            f"{name} {what}. It reached {peak:.3g} m{unit}, a ductility of "
            f"{e.ductility.value:.2g}, and {left:.2g} m{unit} remain."
        )
        yield finding("yielded", "good", text, element=name, ductility=e.ductility.value)
    if unsure := [name for name, e in results.items() if e.yielded is None and not e.ductility]:
        text = (
            f"The record does not show whether {', '.join(unsure)} yielded. They went past half of "
            "their `yield_deformation`, but yielding explains no more than a linear model does, "
            "so the results are that model's."
        )
        yield finding("yield_unsure", "doubtful", text, elements=unsure)
    if elastic := [name for name, e in results.items() if e.yielded is False and not e.ductility]:
        text = "stayed elastic, so the record does not show at what deformation that would end."
        yield finding("stayed_elastic", "good", f"{', '.join(elastic)} {text}", elements=elastic)


def not_from_yielding(findings: list[Finding]) -> list[Finding]:
    """Without yielding's usual symptoms. It may pass for a lag or a mild error of gain too, but not
    for a flipped sign or a wrong unit."""
    return [
        item
        for item in findings
        if item.code not in SYMPTOMS and (item.code, item.severity) != ("channel_fault", "doubtful")
    ]


def beyond_yielding(estimate: Estimate) -> Iterator[Finding]:
    """The sensors that read far more than their estimate, as a wrong unit makes them.

    The search names a gain only if undoing it mends the fit, and after yielding nothing does.
    """
    used = estimate.fit.likelihood.setup.used
    for (name, sensor), is_used in zip(estimate.histories.sensors.items(), used, strict=True):
        kept = sensor.use == Use.used
        if is_used and (estimated := float(sensor.estimated[kept].std())):
            gain = float(sensor.channel.values[kept].std()) / estimated
            if gain > AMPLIFIED:
                yield channel_fault("Against a linear model,", name, gain, 0.0)


def probably_yielded(estimate: Estimate) -> Finding | None:
    """Of a structure that was fitted as a linear one."""
    if not (signs := estimate.yield_signs):
        return None
    sign = f"{signs.permanent_set} keeps a permanent set"
    if signs.elements:
        sign = f"a model in which {', '.join(signs.elements)} can yield fits them"
    advice = "Give its storeys, bars or springs `hysteresis`"
    if estimate.study.built_in.hysteresis:
        advice = "Check that `hysteresis` names every element that may yield, and their start"
    text = (
        "The structure probably yielded: a linear model misses the sensors by up to "
        f"{estimate.fit.likelihood.output_errors.max():.0%}, and {sign}. These stiffnesses and "
        f"displacements are then wrong. {advice}, under [structure]."
    )
    evidence = {"channel": signs.permanent_set, "elements": list(signs.elements)}
    return finding("probably_yielded", "doubtful", text, **evidence)
