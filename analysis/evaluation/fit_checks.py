"""The checks on how well the model fits. docs/results.md lists all checks."""

from collections.abc import Iterator

import numpy as np

from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.evaluation.search_checks import likely_cause
from polyrate.analysis.model.user_model import how_it_runs
from polyrate.estimators.diagnostics.peaks import NEAR, dominant_mode, unmodelled_peaks
from polyrate.estimators.diagnostics.study_errors import is_called_for
from polyrate.estimators.inference.gross_errors import NOTABLE, ROUGH
from polyrate.estimators.inference.posterior import Posterior
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.estimators.likelihoods.whittle.residuals import inputs_miss_the_motion
from polyrate.schemas.findings import Finding, Verdict, finding, listed
from polyrate.schemas.summary import Summary
from polyrate.structures.hysteretic import HystereticModel
from polyrate.structures.user_model import UserModel

USELESS = 0.85  # an output error at which the model is hardly better than none
SHAPELESS = 0.25  # a damping ratio at which a resonance no longer doubles the motion
DOMINANT, LESSER = (
    0.4,
    0.01,
)  # a peak's share of a sensor's power: the motion itself; worth a remark
FAR = 4.0  # typical sds: errors of the study beyond this are mistakes, and no longer tolerances
PRINTED = 5e-4  # a smaller error would print as zero
# By block of the unknowns: its words, and the group that scales its prior.
STUDY_ERRORS = {
    "mass": ("masses", "scale"),
    "gain": ("gains", "scale"),
    "delay": ("clocks", "delay"),
    "frequency": ("frequencies", "frequency"),
}


def output_errors(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    likelihood = estimate.fit.likelihood
    model, used = likelihood.setup.model, np.flatnonzero(likelihood.setup.used)
    errors = {model.sensors[i]: float(likelihood.output_errors[i]) for i in used}
    missed = listed({name: error for name, error in errors.items() if error > NOTABLE}, "{:.0%}")
    # Nothing is known of how the errors of a user's model bias its parameters.
    allowed = NOTABLE if isinstance(model, UserModel) else ROUGH

    if isinstance(likelihood, WhittleLikelihood) and inputs_miss_the_motion(likelihood.parts):
        text = (
            "The measured inputs do not explain the motion. The frequencies rest on the sensors' "
            "own spectra, and the damping is not to be trusted. If several supports moved, list "
            "all their channels as the ground's `column`; else add a load with `measured = false`."
        )
        yield finding("inputs_insufficient", "doubtful", text, errors=errors)
    elif min(errors.values()) > USELESS:
        text = f"The model explains no sensor. {likely_cause(estimate)}"
        yield finding("no_fit", "failed", text, errors=errors)
    elif max(errors.values()) > allowed:
        text = (
            f"On its own, the identified model misses {missed} beyond the noise. The model may be "
            "too simple, or a fixed value, the start or a channel wrong."
        )
        yield finding("output_error", "doubtful", text, errors=errors)
    elif missed:
        text = (
            f"The model misses part of the motion. Its output error is {missed}. The intervals "
            "and bands allow for it."
        )
        yield finding("output_error", "good", text, errors=errors)


def resonances(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    """A mode with no peak, tones, and peaks with no mode."""
    likelihood = estimate.fit.likelihood
    if not isinstance(likelihood, WhittleLikelihood):
        return
    part = likelihood.longest
    ratio = part.poles.modes.ratios[0, mode := dominant_mode(part)]
    if ratio > SHAPELESS and likelihood.output_errors.max() > NOTABLE:
        text = (
            f"Mode {mode + 1} is damped by {ratio:.0%}, so it has no distinct peak. With a rough "
            "model, its frequency then depends on the start. Try other starts."
        )
        yield finding("no_distinct_peak", "doubtful", text, mode=mode + 1, damping=ratio)
    if tones := estimate.fit.corrections.tones:
        where = ", ".join(f"{hertz:.4g}" for hertz in tones)
        text = f"Steady tones at {where} Hz were taken for a machine's, and not for modes."
        yield finding("tones", "good", text, hertz=np.array(tones))
    for hertz, i, share in unmodelled_peaks(part)[:3]:
        sensor = part.setup.model.sensors[i]
        where = f"{hertz:.3g} Hz ({min(share, 1):.0%} of the power of {sensor})"
        evidence = {"hertz": hertz, "channel": sensor, "share": share}
        if share > DOMINANT:
            text = f"The model has no mode at the data's dominant peak, {where}. "
            text += likely_cause(estimate)
            yield finding("unmodelled_peak", "failed", text, **evidence)
        elif share > LESSER:
            text = (
                f"The model has no mode at a lesser peak, {where}: torsion, or a machine, perhaps."
            )
            yield finding("unmodelled_peak", "good", text, **evidence)


def convergence(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    if not estimate.fit.posterior.converged:
        text = "The calibration did not converge. Check the starting values."
        yield finding("not_converged", "doubtful", text)


def fixed_stiffness(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    """A stiffness that the study fixes wrongly would pass for errors of mass and frequency."""
    posterior, likelihood = estimate.fit.posterior, estimate.fit.likelihood
    if not isinstance(likelihood, WhittleLikelihood):
        return
    model, part = likelihood.setup.model, likelihood.longest
    stiff = np.flatnonzero(model.structure.is_stiffness())
    stiff = stiff[model.structure.matters(model.probes)[stiff] | np.isin(stiff, model.estimated)]
    fixed = [model.structure.names[i] for i in np.setdiff1d(stiff, model.estimated)]
    if not fixed or not any(is_called_for(posterior, group) for group in ("scale", "frequency")):
        return
    advice = f"Correct {', '.join(fixed[:6])}{', ...' * (len(fixed) > 6)}, or estimate them."
    mode, modes = dominant_mode(part), part.poles.modes
    stated, fitted = likelihood.setup.omega[mode] / (2 * np.pi), modes.omega[0, mode] / (2 * np.pi)
    if len(fixed) == len(stiff) and abs(stated / fitted - 1) > NEAR + modes.ratios[0, mode]:
        text = f"The model's mode {mode + 1}, at {stated:.4g} Hz, misses the data's dominant peak"
        text += f" at {fitted:.4g} Hz. {advice}"
        yield finding("fixed_stiffness", "failed", text, parameters=fixed)
    else:
        text = (
            "The data does not fit the stiffnesses that are fixed, and no interval allows for them."
        )
        yield finding("fixed_stiffness", "doubtful", f"{text} {advice}", parameters=fixed)


def study_errors(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    return errors_called_for(estimate.fit.posterior)


def errors_called_for(posterior: Posterior) -> Iterator[Finding]:
    """The errors of masses, gains, clocks and frequencies that the data shows."""
    unknowns = posterior.unknowns
    for block in (block for block in STUDY_ERRORS if block in unknowns.names):
        (words, group), names = STUDY_ERRORS[block], unknowns.names[block]
        values = posterior[block] * (unknowns.group[unknowns[block]] == group)
        unit = posterior.likelihood.setup.interval if block == "delay" else 1
        if abs(values).max(initial=0) < PRINTED * unit or not is_called_for(posterior, group):
            continue
        largest = [
            k for k in np.argsort(-abs(values))[:4] if abs(values[k]) > abs(values).max() / 4
        ]
        errors = {
            names[k]: float((values if block == "delay" else np.expm1(values))[k]) for k in largest
        }
        form = "{:+.2g} s" if block == "delay" else "{:+.1%}"
        items = ", ".join(f"{name} ({form.format(error)})" for name, error in errors.items())
        large = block != "delay" and posterior.scales.get(group, 1.0) > FAR
        if large:
            text = f"The data calls for large errors in the model's {words}: {items}."
            text += " The model's form, or a value in the study, is wrong."
        elif block == "frequency":
            text = f"The data calls for errors in the model's frequencies: {items}."
            text += " Those reported are shifted by so much from what the parameters give."
        else:
            text = f"The data calls for errors in the {words}: {items}."
            text += " They were estimated, and the intervals allow for them."
        severity: Verdict = "doubtful" if large else "good"
        yield finding("study_errors", severity, text, kind=block, errors=errors)


def limits_of_the_method(estimate: Estimate, summary: Summary) -> Iterator[Finding]:
    """What the fit of a nonlinear model cannot vouch for."""
    setup = estimate.fit.likelihood.setup
    if isinstance(estimate.fit.likelihood, WhittleLikelihood):
        return
    pairs = zip(estimate.study.sensors.values(), setup.used, strict=True)
    if isinstance(setup.model, HystereticModel) and not any(s.is_static and u for s, u in pairs):
        text = (
            "No sensor reads a lasting deformation, so the residual deformations rest on the "
            "law alone, and may be off by more than their bands. Add a gauge or a camera."
        )
        yield finding("no_static_sensor", "doubtful", text)
    if setup.unknown_inputs and summary.parameters:
        text = (
            "An input that nobody measured is taken to have a simple spectrum. If its own has "
            "peaks, they bias the parameters beyond their intervals. Measure it if you can."
        )
        yield finding("unmeasured_input", "doubtful", text)
    if isinstance(setup.model, UserModel) and (text := how_it_runs(setup.model)):
        yield finding("not_compiled", "good", text)


def joint_filter(estimate: Estimate, _: Summary) -> Iterator[Finding]:
    """The fit stands, but a joint filter that lost its way shows that the model misses much."""
    if (time := estimate.motion.joint.lost_at) is not None:
        text = (
            f"Left free, the joint filter lost the parameters at {time:g} s, so it was held near "
            'the calibration. The model fits poorly there; filter = "cgukf" keeps to bounds.'
        )
        yield finding("joint_filter_lost", "doubtful", text, time=time)
