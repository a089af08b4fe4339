"""The steps after alignment, for one record or for several that are pooled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from polyrate.analysis.alignment import Aligned
from polyrate.analysis.estimation.estimate import Estimate, estimate, fit_with
from polyrate.analysis.evaluation.pooled import pooled_summary
from polyrate.analysis.evaluation.summary import evaluate, evaluate_failure
from polyrate.analysis.saved import Saved
from polyrate.analysis.storing import calibration_of
from polyrate.estimators.inference.evidence import Evidence, evidence_of
from polyrate.estimators.inference.fit import Fit, Known
from polyrate.estimators.inference.linear.infer import warm_start
from polyrate.estimators.inference.pooling import Pool, pool
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.estimators.motion.base import Progress
from polyrate.schemas.errors import EstimationError
from polyrate.schemas.summary import Summary
from polyrate.schemas.warm_start import WarmStart

SWEEPS = 3  # at most, in which every record is fitted again with the others as its prior
SETTLED = 0.5  # sds: a sweep that moves no parameter further is the last


@dataclass(frozen=True)
class Analysed:
    aligned: Aligned  # of several records, the one whose motion is kept
    estimate: Estimate | None  # None if it broke down
    summary: Summary
    records: dict[str, str]  # the digest of each record's data, by name
    calibration: Callable[[], Saved] | None  # None if the verdict is `failed`


def analyse(
    name: str, aligned: Aligned, calibration: Saved | None = None, start: WarmStart | None = None
) -> Analysed:
    """Estimates and evaluates one record. A filter that diverges is a result too."""
    records = {name: aligned.record.digest}
    try:
        estimated = estimate(aligned, start=start, calibration=calibration)
    except EstimationError as error:
        return Analysed(aligned, None, evaluate_failure(aligned, error), records, None)
    summary = evaluate(estimated)
    stored = partial(calibration_of, estimated, summary, records)
    return Analysed(
        aligned, estimated, summary, records, stored if summary.verdict != "failed" else None
    )


class _Member(NamedTuple):
    """What is kept of a record while the others are fitted. It does not grow with its length."""

    evidence: Evidence
    known: Known
    spread: np.ndarray  # that stretches its parameters' intervals to its secondary modes


@threadpool_limits.wrap(1, "blas")
def analyse_pooled(
    records: Mapping[str, Callable[[], Aligned]], progress: Progress = lambda *_: None
) -> Analysed:
    """One posterior from several records. Each is read when it is needed, one at a time.

    Each record is first analysed alone, and one that fails is left out. The others' likelihoods are
    pooled. Since they were linearised at different points, each is then fitted again with the rest
    as its prior, until the pool settles.
    """
    summaries, digests, members = dict[str, Summary](), dict[str, str](), dict[str, _Member]()
    start = None
    for done, (name, read) in enumerate(records.items()):
        progress("fitting each record", done / len(records))
        alone = analyse(name, read(), start=start)
        summaries[name] = alone.summary
        if alone.estimate and alone.calibration:
            fit = alone.estimate.fit
            members[name] = _Member(
                evidence_of(fit.posterior), fit.as_known(), fit.secondary_spread()
            )
            start, digests = start or warm_start(fit), digests | alone.records
    if len(records) == 1:
        return alone
    if not members:
        return replace(alone, summary=pooled_summary(alone.summary, summaries))
    del alone  # only one record is held at a time

    names, pooled = list(members), _pooled(members)
    for _ in range(SWEEPS * (len(members) > 1)):
        for done, name in enumerate(names):
            progress("pooling", done / len(names))
            fit = fit_with(records[name](), _known_for(members, pooled.prior_for(done), name))
            members[name] = members[name]._replace(
                evidence=evidence_of(fit.posterior), known=fit.as_known()
            )
        before, pooled = pooled.posterior, _pooled(members)
        if _has_settled(before, pooled.posterior):
            break

    # The motion is that of the last record, but of one that yielded if any did.
    last = max(reversed(names), key=lambda name: len(members[name].spread))
    aligned = records[last]()
    estimated = estimate(
        aligned, start=_known_for(members, pooled.prior_for(names.index(last)), last)
    )
    known = _known_for(members, pooled.posterior, last)
    known = known._replace(
        prior=_reaching_secondary_modes(known.prior, members),
        start=estimated.fit.as_known().start.model_copy(
            update={"scales": known.start.scales | pooled.scales}
        ),
    )
    fit = Fit.of_prior(estimated.fit, known.prior, known.start.scales)
    summary = pooled_summary(evaluate(estimated), summaries, (estimated.study, last, fit, pooled))
    stored = partial(calibration_of, estimated, summary, digests, (known, pooled.scatter))
    return Analysed(
        aligned, estimated, summary, digests, stored if summary.verdict != "failed" else None
    )


def _gain_offsets(members: dict[str, _Member], name: str, keys: list[str]) -> np.ndarray:
    """What to add to a record's unknowns, for its gains to count from the first record's.

    A gain that is left open was divided out roughly before each fit, and by another factor in each.
    """
    first, known = next(iter(members.values())).known, members[name].known
    rows = zip(known.channels, known.corrections, first.corrections, strict=True)
    logs = {f"gain/{channel}": np.log(abs(a.gain / b.gain)) for channel, a, b in rows}
    return np.array([logs.get(key, 0.0) for key in keys])


def _pooled(members: dict[str, _Member]) -> Pool:
    evidence = [
        member.evidence.shifted(_gain_offsets(members, name, list(member.evidence.unknowns)))
        for name, member in members.items()
    ]
    return pool(evidence, {})


def _known_for(members: dict[str, _Member], prior: Gaussian, name: str) -> Known:
    mean = prior.mean - _gain_offsets(members, name, prior.keys)
    return members[name].known._replace(prior=prior._replace(mean=mean))


def _has_settled(before: Gaussian, after: Gaussian) -> bool:
    keys = [key for key in after.keys if key.startswith("parameters/") and key in before.keys]
    old, new = before.marginal(keys), after.marginal(keys)
    return bool(np.all(abs(new.mean - old.mean) < SETTLED * np.sqrt(np.diag(new.covariance))))


def _reaching_secondary_modes(posterior: Gaussian, members: dict[str, _Member]) -> Gaussian:
    """More records of the same sensors do not tell two modes apart, so the widest spread stays."""
    widest = max(members.values(), key=lambda member: np.trace(member.spread))
    keys = [key for key in widest.evidence.unknowns if key.startswith("parameters/")]
    rows = np.equal.outer(np.array(posterior.keys, str), np.array(keys, str))
    return posterior.widened(rows @ widest.spread[: len(keys), : len(keys)] @ rows.T)
