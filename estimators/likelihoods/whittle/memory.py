"""How much memory the fit of a setup takes, from its sizes alone."""

from polyrate.estimators.likelihoods.whittle.bands import FINEST
from polyrate.estimators.likelihoods.whittle.segments import ORDERS, spans
from polyrate.estimators.likelihoods.whittle.setup import LinearSetup
from polyrate.estimators.likelihoods.whittle.unknowns import LinearUnknowns

HELD = 3  # likelihoods at one time: the best, the optimiser's, and its trial
BANDS_PER_MODE, MORE_BANDS = 15, 80


def fit_bytes(setup: LinearSetup) -> int:
    """About the most that is held at one time. It is good to a factor of two."""
    unknowns, n, measured = LinearUnknowns(setup), len(setup.sensors), int(setup.measured.sum())
    poles, sources = 2 * len(setup.omega), len(setup.loads) + len(setup.omega)
    structural, rows = unknowns.levels.start, poles * (3 + measured) + ORDERS * measured
    samples = [(last - first) / setup.interval for first, last in spans(setup)]
    frequencies = [count * setup.interval * setup.top for count in samples]
    bands = sum(min(f, MORE_BANDS + BANDS_PER_MODE * len(setup.omega)) for f in frequencies)
    numbers = (
        25 * unknowns.size**2,  # information, precision and their like
        3 * structural * (n * rows + 2 * poles * (n + sources)),  # the modes' derivatives
        HELD * 10 * bands * n * (n + sources),  # the spectral matrices
        8 * min(sum(frequencies) * n * (n + sources), len(samples) * FINEST),  # those, unbanded
        HELD * 2 * sum(samples) * poles * (1 + 1.5 * measured) + 3 * max(samples) * rows,
        HELD * 8 * sum(frequencies) * n,  # the responses above, and the residuals
    )
    return int(8 * sum(numbers))
