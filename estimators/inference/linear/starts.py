"""Generators of starts for a linear structure's stiffness. Each says when it is called for."""

from collections.abc import Iterator

import numpy as np

from polyrate.estimators.inference.linear.climbs import (
    HEAVY,
    LinearPosterior,
    begin,
    exact_cost,
    is_close,
    on_peaks,
)
from polyrate.estimators.inference.linear.isospectral import isospectral
from polyrate.estimators.inference.linear.joint_start import by_joint_filter
from polyrate.estimators.inference.linear.modal_start import by_identified_modes
from polyrate.estimators.inference.linear.search import Search, Start

FACTORS = 2.0 ** np.array([-0.6, 0.6, -1.2, 1.2, -2, 2])  # on all stiffnesses at once
LOST = 0.3  # an output error so large that even a start which looks worse is worth climbing from
FROM_THE_DATA = {
    "modes identified in the data": by_identified_modes,
    "the joint filter's values": by_joint_filter,
}
REACH = 0.12  # of a frequency: a heavily damped mode that starts so near a peak ends on it


def first_starts(search: Search) -> Iterator[Start]:
    """The study's values, those that suit the modes in the data, and the joint filter's.

    The likeliest comes first. The others follow unless its end makes them needless.
    """
    spectra = search.spectra
    starts = [search.at("the study's values", spectra.unknowns.mean)]
    for label, method in FROM_THE_DATA.items():
        if (x := method(spectra)) is not None:
            starts.append(search.at(label, x, HEAVY / 2))  # its modes are near their peaks
    for start in sorted(starts, key=lambda start: start.posterior.cost):
        if search.starts and is_close(search.rough):
            # An unknown load's spectrum can hide a wrong mode, so there a close fit proves less.
            if spectra.setup.measured.all() or _leads_to(start.posterior, search.rough):
                search.confirmed = True
                continue
        elif search.confirmed and _leads_to(start.posterior, search.rough):
            continue
        yield start


def sharp_peaks(search: Search) -> Iterator[Start]:
    """A lightly damped mode in free decay has a maximum too narrow to be seen from afar."""
    rough, unknowns = search.rough, search.rough.unknowns
    if search.spectra.setup.measured.any():
        return
    x = on_peaks(rough.likelihood, np.full(len(rough["frequency"]), HEAVY), least=0.0)
    if not np.array_equal(x, rough.x):
        x[unknowns["process"]][x[unknowns["damping"]] != rough["damping"]] = np.log(0.03)
        if exact_cost(moved := begin(search.spectra, x, rough.free)) < exact_cost(rough):
            yield Start("the spectrum's sharp peaks", moved, is_refinement=True)


def scaled(search: Search) -> Iterator[Start]:
    """The study's stiffnesses, all stiffer or all softer."""
    spectra, setup = search.spectra, search.spectra.setup
    trusted = search.confirmed or (is_close(search.rough) and setup.measured.all())
    if trusted or not setup.stiffness.any():
        return
    shift, mean = np.zeros(spectra.unknowns.size), spectra.unknowns.mean
    shift[spectra.unknowns["parameters"]] = setup.stiffness
    starts = [
        search.at(f"{factor:.2g} times the study's stiffness", mean + np.log(factor) * shift)
        for factor in FACTORS
    ]
    lowest = min(start.cost for start in search.starts)
    for start in sorted(starts, key=lambda start: start.posterior.cost)[:2]:
        lost = search.rough.likelihood.output_errors.max() > LOST and not search.confirmed
        if start.posterior.cost < lowest or lost:
            yield start


def same_frequencies(search: Search) -> Iterator[Start]:
    """Other stiffnesses that have the frequencies found so far."""
    if not is_close(search.best.posterior):
        for x in isospectral(search.rough)[:1]:
            yield search.at("other stiffnesses with the same frequencies", x)


def _leads_to(start: LinearPosterior, end: LinearPosterior) -> bool:
    return bool(np.all(abs(np.log(start.likelihood.hertz / end.likelihood.hertz))[:3] < REACH))
