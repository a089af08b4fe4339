"""What the calibration says of the model and the channels. docs/results.md lists the checks."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.calibration import channels
from polyrate.estimators.calibration.calibrate import PLAUSIBLE, Calibration
from polyrate.estimators.calibration.residuals import output_errors
from polyrate.estimators.diagnostics import faults
from polyrate.estimators.diagnostics.findings import Finding, listed
from polyrate.estimators.diagnostics.peaks import NEAR, dominant_mode, unmodelled_peaks

# Shares of a sensor's RMS. Beyond ROUGH, the error is too large to be allowed for as noise.
NOTABLE, ROUGH, USELESS = 0.1, 0.4, 0.85
FAR = 4.0  # typical sds: errors of the study beyond this are mistakes, and no longer tolerances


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

    text = "holds nothing but noise: nothing moved, or it is disconnected or the wrong column."
    findings += [Finding("doubtful", f"{names[i]} {text}") for i in found.silent]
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


def fit_findings(calibration: Calibration) -> Iterator[Finding]:
    fit, names = calibration.fit, calibration.fit.setup.model.sensors
    errors, advice = output_errors(fit), "Check the units of its stiffness and masses first."
    missed = listed({n: e for n, e in zip(names, errors, strict=True) if e > NOTABLE}, "{:.0%}")
    if errors[fit.setup.used].min() > USELESS:
        yield Finding("failed", f"The model explains no sensor. {advice}")
    elif errors.max() > ROUGH:
        yield Finding(
            "doubtful",
            f"On its own, the identified model misses {missed} beyond the noise. The model may be "
            "too simple, or a mass, the start or a channel wrong.",
        )
    elif missed:
        text = f"The model's output error is {missed}. The intervals and bands allow for it."
        yield Finding("good", text)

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

    sd = np.sqrt(np.diag(calibration.covariance))
    if np.any((abs(fit.remaining) > sd)[fit.unknowns["parameters"]] & fit.setup.stiffness):
        yield Finding("doubtful", "The calibration did not converge. Check the starting values.")


def fixed_stiffness(calibration: Calibration) -> Iterator[Finding]:
    """A stiffness that the study fixes wrongly would pass for errors of mass and frequency."""
    fit, model = calibration.fit, calibration.fit.setup.model
    stiff = np.flatnonzero(model.structure.is_stiffness())
    stiff = stiff[model.structure.matters(model.probes)[stiff] | np.isin(stiff, model.estimated)]
    fixed = [model.structure.names[i] for i in np.setdiff1d(stiff, model.estimated)]
    if not fixed or not any(is_called_for(calibration, group) for group in ("scale", "frequency")):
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


def is_called_for(calibration: Calibration, group: str) -> bool:
    """Whether the data shows errors of this kind, and does not only leave room for them."""
    fit = calibration.fit
    own = fit.free & (fit.unknowns.group == group)
    sd = fit.unknowns.sd[own]
    covariance, x = calibration.covariance[np.ix_(own, own)] / np.outer(sd, sd), fit.x[own] / sd
    return bool(own.any() and x @ np.linalg.solve(covariance, x) > 2 * PLAUSIBLE)


def allowances(calibration: Calibration) -> Iterator[Finding]:
    """The errors of the study that the data called for."""
    fit, model = calibration.fit, calibration.fit.setup.model
    modes = [f"mode {number}" for number in range(1, len(fit.setup.omega) + 1)]
    kinds = {
        "mass": ("masses", model.mass_parts.names, "scale"),
        "gain": ("gains", model.sensors + model.loads, "scale"),
        "delay": ("clocks", model.sensors, "delay"),
        "frequency": ("frequencies", modes, "frequency"),
    }
    for name, (words, labels, group) in kinds.items():
        values = fit[name] * (fit.unknowns.group[fit.unknowns[name]] != "")
        # Errors that would print as zero are not worth a remark.
        size = abs(values).max(initial=0) / (fit.setup.interval if name == "delay" else 1)
        if size < 5e-4 or not is_called_for(calibration, group):
            continue
        largest = [
            k for k in np.argsort(-abs(values))[:4] if abs(values[k]) > abs(values).max() / 4
        ]
        items = ", ".join(
            f"{labels[k]} ({values[k]:+.2g} s)"
            if name == "delay"
            else f"{labels[k]} ({np.expm1(values[k]):+.1%})"
            for k in largest
        )
        if fit.scales[group] > FAR and name != "delay":
            text = f"The data calls for large errors in the model's {words}: {items}."
            yield Finding(
                "doubtful", f"{text} The model's form, or a value in the study, is wrong."
            )
        else:
            text = f"The data calls for errors in the {words}: {items}."
            yield Finding("good", f"{text} They were estimated, and the intervals allow for them.")
