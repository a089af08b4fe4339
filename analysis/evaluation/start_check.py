"""Before any estimate: the data's spectral peaks, against the model's starting frequencies."""

import numpy as np

from polyrate.analysis.model.build import probes, study_structure
from polyrate.estimators.channels.timeline import Timeline
from polyrate.estimators.signals.resonances import FEWEST_CYCLES, Signal, resonances
from polyrate.schemas.record import Use
from polyrate.schemas.study import Study

MOST_SENSORS = 12
FAR = 1.5  # a ratio of frequencies: over a factor of two in stiffness
NEAR = 1.15  # the same, within which a peak is taken for a mode


def measured_inputs(study: Study, timeline: Timeline) -> list[str]:
    return [n for n, spec in study.inputs.items() if spec.measured and _moves(timeline, n)]


def spectral_peaks(study: Study, timeline: Timeline) -> list[float]:
    """In Hz, from the faster sensors: a slow one may show a mode at an alias."""
    names = [name for name in study.sensors if _moves(timeline, name)]
    if not names:
        return []
    fastest = max(timeline.rates[name] for name in names)
    names = [name for name in names if timeline.rates[name] > 0.6 * fastest]
    names = names[:: -(-len(names) // MOST_SENSORS)]
    inputs = measured_inputs(study, timeline)
    peaks = resonances(*([_sound(timeline, n) for n in group] for group in (names, inputs)))
    return [at for at in peaks if all(at < timeline.rates[name] / 2 for name in inputs)]


def _sound(timeline: Timeline, name: str) -> Signal:
    channel = timeline.channels[name]
    kept = (channel.use == Use.used) | (channel.use == Use.held_out)
    return channel.time[kept], channel.values[kept]


def _moves(timeline: Timeline, name: str) -> bool:
    values = _sound(timeline, name)[1]
    return len(values) > 1 and np.ptp(values) > 0


def far_start(study: Study, timeline: Timeline, peaks: list[float]) -> str | None:
    """A warning, if the lowest peak is far from the first mode that the record could show."""
    if not peaks:
        return None
    modes, lowest = _visible_modes(study, float(np.ptp(timeline.time))), peaks[0]
    ratio = lowest / modes[0]
    if 1 / FAR < ratio < FAR:
        return None
    factor = float(f"{ratio**2:.2g}")
    remedy = (
        f"If that peak is the first mode, multiply the stiffness by about {factor:g}, or check "
        "the masses and the units."
    )
    if all(abs(np.log(at / modes)).min() < np.log(NEAR) for at in peaks):
        return (
            f"The peaks lie near higher modes, but there is none near {modes[0]:.3g} Hz. That "
            f"mode may not have been excited, or the lowest peak is the first mode. {remedy}"
        )
    return (
        f"These are far apart: the data's lowest peak is at {lowest:.3g} Hz, and the model "
        f"starts at {modes[0]:.3g} Hz. {remedy}"
    )


def _visible_modes(study: Study, duration: float) -> np.ndarray:
    """The starting frequencies that some sensor reads, and that the record is long enough for."""
    structure = study_structure(study)
    omega, shapes = structure.modes(structure.start)
    hertz = omega / (2 * np.pi)
    placed = probes(study, structure, "sensors").values()
    rows = np.array([p.row if p.row.any() or p.felt is None else p.felt for p in placed])
    readings = abs(rows @ shapes)
    # Against the lower modes only, since strain grows without bound in the higher.
    seen = np.any(readings > 0.01 * readings[:, :6].max(axis=1, keepdims=True), axis=0)
    elastic = hertz[seen & (hertz > 0)] if np.any(seen & (hertz > 0)) else hertz[-1:]
    resolved = elastic[elastic * duration > FEWEST_CYCLES]
    return resolved if len(resolved) else elastic
