"""What the calibration says of the model and the channels. docs/results.md lists the checks."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.calibration import channels
from polyrate.estimators.calibration.calibrate import Calibration, converged
from polyrate.estimators.calibration.residuals import output_errors, rings_on
from polyrate.estimators.diagnostics import faults
from polyrate.estimators.diagnostics.findings import Finding, listed
from polyrate.estimators.diagnostics.peaks import NEAR, dominant_mode, unmodelled_peaks
from polyrate.estimators.diagnostics.study_errors import StudyErrors

# Shares of a sensor's RMS. Beyond ROUGH, the error is too large to be allowed for as noise.
NOTABLE, ROUGH, USELESS = 0.1, 0.4, 0.85
UNEXPLAINED = "Check the units of its stiffness and masses, and the channels' directions."
SHAPELESS = 0.25  # a damping ratio at which a resonance no longer doubles the motion


def causes(calibration: Calibration) -> list[Finding]:
    """Faults of channels and omissions of the study, which explain whatever else is wrong."""
    fit, found = calibration.fit, calibration.channels
    model, setup = fit.setup.model, fit.setup
    names, findings = model.sensors + model.loads, []
    gains, delays = channels.totals(fit, found.corrections)
    for i in found.faulty:
        own, opening = found.corrections[i], "Against the other channels,"
        gain = np.sign(gains[i]) if abs(own.gain) == 1 else gains[i]
        delay = (
            delays[i]
            - np.mean(delays[: len(setup.sensors)][setup.used]) * (i >= len(setup.sensors))
        ) * bool(own.delay)
        finding = faults.fault(opening, names[i], gain, delay)
        findings.append(finding._replace(text=f"{finding.text} The results have this undone."))
    if found.swapped:
        findings.append(faults.swap(*(names[i] for i in found.swapped)))

    findings += [faults.silent(names[i]) for i in found.silent]
    undriven = not setup.unknown_inputs and not any(load.variance for load in setup.loads)
    # Process noise would stand in for the missing load.
    if undriven and not findings and output_errors(fit).max() > ROUGH:
        text = (
            "No input drives the model. Unless the structure vibrates freely, add what moved it: "
            "a load that nobody measured takes `measured = false`."
        )
        findings.append(Finding("doubtful", text))
    if not model.core.damping(fit.parts[-1].poles.modes.values[0]).any():
        text = "The model has no damping. Give it `rayleigh`, `modal_damping` or `dashpots`."
        findings.append(Finding("doubtful", text))
    return findings


def output_error_findings(
    errors: dict[str, float], advice: str, allowed: float = ROUGH
) -> Iterator[Finding]:
    """`errors` are those of the sensors in use. The intervals allow for so much."""
    missed = listed({name: error for name, error in errors.items() if error > NOTABLE}, "{:.0%}")
    if min(errors.values()) > USELESS:
        yield Finding("failed", f"The model explains no sensor. {advice}")
    elif max(errors.values()) > allowed:
        yield Finding(
            "doubtful",
            f"On its own, the identified model misses {missed} beyond the noise. The model may be "
            "too simple, or a fixed value, the start or a channel wrong.",
        )
    elif missed:
        text = (
            f"The model misses part of the motion. Its output error is {missed}. The intervals "
            "and bands allow for it."
        )
        yield Finding("good", text)


def fit_findings(calibration: Calibration) -> Iterator[Finding]:
    fit, names = calibration.fit, calibration.fit.setup.model.sensors
    errors, advice = output_errors(fit), UNEXPLAINED
    used = np.flatnonzero(fit.setup.used)
    if rings_on(fit):
        yield Finding(
            "doubtful",
            "The measured inputs do not explain the motion. The frequencies rest on the sensors' "
            "own spectra, and the damping is not to be trusted. If several supports moved, list "
            "all their channels as the ground's `column`; else add a load with `measured = false`.",
        )
    else:
        yield from output_error_findings({names[i]: errors[i] for i in used}, advice)

    ratio = fit.main.poles.modes.ratios[0, mode := dominant_mode(fit.main)]
    if ratio > SHAPELESS and errors[used].max() > NOTABLE:
        yield Finding(
            "doubtful",
            f"Mode {mode + 1} is damped by {ratio:.0%}, so it has no distinct peak. With a rough "
            "model, its frequency then depends on the start. Try other starts.",
        )
    if tones := ", ".join(f"{hertz:.4g}" for hertz in calibration.channels.tones):
        text = f"Steady tones at {tones} Hz were taken for a machine's, and not for modes."
        yield Finding("good", text)
    part = fit.main
    for peak in unmodelled_peaks(part)[:3]:
        where = (
            f"{peak.hertz:.3g} Hz ({min(peak.share, 1):.0%} of the power of {names[peak.sensor]})"
        )
        if peak.share > ROUGH:
            text = f"The model has no mode at the data's dominant peak, {where}. {advice}"
            yield Finding("failed", text)
        elif peak.share > NOTABLE**2:
            text = (
                f"The model has no mode at a lesser peak, {where}: torsion, or a machine, perhaps."
            )
            yield Finding("good", text)

    if not converged(fit):
        yield Finding("doubtful", "The calibration did not converge. Check the starting values.")


def fixed_stiffness(calibration: Calibration) -> Iterator[Finding]:
    """A stiffness that the study fixes wrongly would pass for errors of mass and frequency."""
    fit, model = calibration.fit, calibration.fit.setup.model
    stiff = np.flatnonzero(model.structure.is_stiffness())
    stiff = stiff[model.structure.matters(model.probes)[stiff] | np.isin(stiff, model.estimated)]
    fixed = [model.structure.names[i] for i in np.setdiff1d(stiff, model.estimated)]
    if not fixed or not any(map(study_errors(calibration).is_called_for, ("scale", "frequency"))):
        return
    advice = f"Correct {', '.join(fixed[:6])}{', ...' * (len(fixed) > 6)}, or estimate them."
    mode, found = dominant_mode(fit.main), fit.main.poles.modes
    own, data = fit.setup.omega[mode] / (2 * np.pi), found.omega[0, mode] / (2 * np.pi)
    if len(fixed) == len(stiff) and abs(own / data - 1) > NEAR + found.ratios[0, mode]:
        text = f"The model's mode {mode + 1}, at {own:.4g} Hz, misses the data's dominant peak"
        yield Finding("failed", f"{text} at {data:.4g} Hz. {advice}")
    elif len(fixed) < len(stiff):
        text = (
            "The data does not fit the stiffnesses that are fixed, and no interval allows for them."
        )
        yield Finding("doubtful", f"{text} {advice}")


def study_errors(calibration: Calibration) -> StudyErrors:
    fit, model = calibration.fit, calibration.fit.setup.model
    labels = {
        "mass": model.mass_parts.names,
        "gain": model.sensors + model.loads,
        "delay": model.sensors,
        "frequency": [f"mode {number}" for number in range(1, len(fit.setup.omega) + 1)],
    }
    return StudyErrors(fit.unknowns, fit.x, fit.free, calibration.covariance, fit.scales, labels)
