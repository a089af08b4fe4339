"""Faults of channels and omissions of the study, which explain whatever else is wrong."""

import numpy as np

from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.inference.gross_errors import ROUGH
from polyrate.estimators.likelihoods.whittle.likelihood import WhittleLikelihood
from polyrate.schemas.findings import Finding, finding

UNITS = {9.80665: "g and m/s2", 1e3: "mm and m, or kN and N", 1e6: "microstrain and strain"}
LIKE_A_UNIT = 0.4  # as a logarithm: a factor this near to one of those is probably it
LATE = 3.5  # sampling intervals: a delay so long that the fit found is a fault of the clock too
UNDONE = " The results have this undone."
GROSSLY = 2.0  # a factor beyond which a channel is no longer merely miscalibrated


def causes(fit: Fit) -> list[Finding]:
    setup, corrections, totals = fit.likelihood.setup, fit.corrections, fit.total_corrections()
    names, count = setup.model.sensors + setup.model.loads, len(setup.sensors)
    linear = isinstance(fit.likelihood, WhittleLikelihood)
    opening, findings = "Against the other channels," if linear else "Against the model,", []
    # A load has no delay among the unknowns, so what the sensors' delays share is the load's.
    shared = np.mean([totals[i].delay for i in np.flatnonzero(setup.used)])
    together = _reversed_together(fit)
    if together:
        channels = [names[i] for i in together]
        text = f"{opening} {', '.join(channels)} all have their sign flipped."
        text += f" Negate the `scale` of each, or of each of the others.{UNDONE}"
        findings.append(finding("reversed_channels", "failed", text, channels=channels))
    for i in (i for i in np.flatnonzero(np.r_[setup.used, setup.measured]) if i not in together):
        fault, total, is_faulty = corrections.each[i], totals[i], i in corrections.faulty
        gain = np.sign(total.gain) if abs(fault.gain) == 1 else total.gain
        delay = total.delay - shared * (i >= count and is_faulty)
        if is_faulty:
            delay *= bool(fault.delay)
            findings.append(channel_fault(opening, names[i], gain, delay, UNDONE))
        elif abs(delay) > LATE * setup.interval and not setup.channels[i].free_delay:
            findings.append(channel_fault(opening, names[i], 1.0, delay, UNDONE))
    if pair := [names[i] for i in corrections.swapped]:
        text = f"{opening} {pair[0]} and {pair[1]} are swapped (check `column` and `at`)."
        findings.append(finding("swapped", "failed", text, channels=pair))
    for name in (names[i] for i in corrections.silent):
        text = "holds nothing but noise: nothing moved, or it is disconnected or the wrong column."
        findings.append(finding("only_noise", "doubtful", f"{name} {text}", channel=name))
    return findings + _omissions(fit.likelihood, bool(findings)) if linear else findings


def _reversed_together(fit: Fit) -> list[int]:
    """The channels whose one fault is their sign, if there are several. They share a convention."""
    each = fit.corrections.each
    flipped = [i for i in fit.corrections.faulty if each[i].gain == -1 and not each[i].delay]
    return flipped if len(flipped) > 1 else []


def channel_fault(opening: str, name: str, gain: float, delay: float, ending: str = "") -> Finding:
    """For a channel that reads `gain` times the truth, and whose clock is `delay` seconds late."""
    parts, factor = [], max(abs(gain), 1 / abs(gain))
    if gain < 0:
        parts.append("has its sign flipped (negate its `scale`)")
    if factor > 1:
        how = "large" if abs(gain) > 1 else "small"
        units = [words for unit, words in UNITS.items() if abs(np.log(factor / unit)) < LIKE_A_UNIT]
        hint = f", as between {units[0]}" if units else ""
        parts.append(f"reads {factor:.3g} times too {how}{hint} (check `unit` and `scale`)")
    if delay:
        how = "lags" if delay > 0 else "leads"
        parts.append(f"{how} by {abs(delay):.3g} s (add {delay:.3g} to its `delay`)")
    text, gross = f"{opening} {name} {' and '.join(parts)}.{ending}", gain < 0 or factor > GROSSLY
    evidence = {"channel": name, "gain": gain, "delay": delay}
    return finding("channel_fault", "failed" if gross else "doubtful", text, **evidence)


def _omissions(likelihood: WhittleLikelihood, explained: bool) -> list[Finding]:
    setup, findings = likelihood.setup, []
    undriven = not setup.unknown_inputs and not any(load.variance for load in setup.loads)
    # Process noise would stand in for the missing load.
    if undriven and not explained and likelihood.output_errors.max() > ROUGH:
        text = (
            "No input drives the model. Unless the structure vibrates freely, add what moved it: "
            "a load that nobody measured takes `measured = false`."
        )
        findings.append(finding("no_input", "doubtful", text))
    if not setup.model.core.damping(likelihood.parts[-1].poles.modes.values[0]).any():
        text = "The model has no damping. Give it `rayleigh`, `modal_damping` or `dashpots`."
        findings.append(finding("no_damping", "doubtful", text))
    return findings
