"""Generators of starts for a linear structure's stiffness. Each says when it is called for."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.inference.linear.climbs import (
    HEAVY,
    LinearPosterior,
    begin,
    is_close,
    is_same,
    on_peaks,
)
from polyrate.estimators.inference.linear.isospectral import isospectral
from polyrate.estimators.inference.linear.joint_start import by_joint_filter
from polyrate.estimators.inference.linear.modal_start import by_identified_modes
from polyrate.estimators.inference.linear.search import Search, Start

FACTORS = 2.0 ** np.array([-0.6, 0.6, -1.2, 1.2, -2, 2])  # on all stiffnesses at once
LOST = 0.3  # an output error so large that even a start which looks worse is worth climbing from
# Each with the damping to start from, which is less where the modes are near their peaks.
FIRST = {
    "the joint filter's values": (by_joint_filter, HEAVY / 2),
    "modes identified in the data": (by_identified_modes, HEAVY / 2),
    "the study's values": (lambda spectra: spectra.unknowns.mean, HEAVY),
}
REACH = 0.12  # of a frequency: a heavily damped mode that starts so near a peak ends on it


def first_starts(search: Search) -> Iterator[Start]:
    """The joint filter's values, those that suit the modes in the data, and the study's own.

    Each follows unless the ends so far make it needless.
    """
    spectra = search.spectra
    for label, (method, damping) in FIRST.items():
        # An unknown load's spectrum can hide a wrong mode, so there a close fit proves less.
        is_fitted = bool(search.starts) and is_close(search.rough)
        if is_fitted and spectra.setup.measured.all():
            return
        if (x := method(spectra)) is not None:
            start = search.at(label, x, damping)
            if (is_fitted or search.confirmed) and _leads_to(start.posterior, search.rough):
                search.starts.append(start.posterior)
                search.confirmed = True
            else:
                yield start


def sharp_peaks(search: Search) -> Iterator[Start]:
    """A lightly damped mode in free decay has a maximum too narrow to be seen from afar."""
    if search.spectra.setup.measured.any():
        return
    tried: list[LinearPosterior] = []
    for end in [search.rough, *search.ends]:
        x = on_peaks(end.likelihood, np.full(len(end["frequency"]), HEAVY), least=0.0)
        if not np.array_equal(x, end.x):
            x[end.unknowns["process"]][x[end.unknowns["damping"]] != end["damping"]] = np.log(0.03)
            moved = begin(search.spectra, x, end.free)
            if not any(is_same(moved, other) for other in tried):
                tried.append(moved)
                yield Start("the spectrum's sharp peaks", moved, is_refinement=True)


def scaled(search: Search) -> Iterator[Start]:
    """The study's stiffnesses, all stiffer or all softer."""
    spectra, setup = search.spectra, search.spectra.setup
    lost = search.rough.likelihood.output_errors.max() > LOST
    trusted = (search.confirmed and not lost) or (is_close(search.rough) and setup.measured.all())
    if trusted or not setup.stiffness.any():
        return
    shift, mean = np.zeros(spectra.unknowns.size), spectra.unknowns.mean
    shift[spectra.unknowns["parameters"]] = setup.stiffness
    starts = [
        search.at(f"{factor:.2g} times the study's stiffness", mean + np.log(factor) * shift)
        for factor in FACTORS
    ]
    lowest = min(start.cost for start in search.starts)
    for start in sorted(starts, key=lambda start: start.posterior.cost)[: 2 - search.confirmed]:
        if start.posterior.cost < lowest or lost:
            yield start


def same_frequencies(search: Search) -> Iterator[Start]:
    """Other stiffnesses that have the frequencies found so far."""
    if not is_close(search.best.posterior):
        for x in isospectral(search.rough)[:1]:
            yield search.at("other stiffnesses with the same frequencies", x)


def _leads_to(start: LinearPosterior, end: LinearPosterior) -> bool:
    return bool(np.all(abs(np.log(start.likelihood.hertz / end.likelihood.hertz))[:3] < REACH))
