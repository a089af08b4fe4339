"""From an estimate to the content of a saved calibration."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import tomli_w

from polyrate import estimators
from polyrate.analysis.estimation.estimate import Estimate
from polyrate.analysis.estimation.setups import biased_channels
from polyrate.analysis.saved import Saved, model_digests
from polyrate.estimators.channels.timeline import gap_correlation
from polyrate.estimators.inference.fit import Known
from polyrate.estimators.motion.linear import LinearMotion
from polyrate.estimators.signals.statistics import rms
from polyrate.readers.study import as_document
from polyrate.schemas import calibration as stored
from polyrate.schemas.summary import Summary


def calibration_of(
    estimate: Estimate,
    summary: Summary,
    records: Mapping[str, str],
    pooled: tuple[Known, np.ndarray] | None = None,
) -> Saved:
    """
    Args:
        records: The digest of each record that it rests on, by name.
        pooled: What several records have shown, and their scatter. By default it is this one alone.
    """
    study, motion, timeline = estimate.study, estimate.motion, estimate.aligned.timeline
    known = pooled[0] if pooled else estimate.fit.as_known()
    document = {key: table for key, table in as_document(study).items() if key != "reference"}
    linear = isinstance(motion, LinearMotion)
    noise = motion.steady_noise if isinstance(motion, LinearMotion) else motion.noise
    arrays = {
        key: getattr(noise, key).tolist()
        for key in stored.FilterNoise.model_fields
        if key != "intensity"
    }
    content = stored.StoredCalibration(
        estimator=estimators.VERSION,
        study=tomli_w.dumps(document),
        study_path=str(study.path.absolute()),
        files=model_digests(study, study.path.parent),
        records=dict(records),
        doubts=[item for item in summary.findings if item.severity != "good"],
        unknowns=known.prior.keys,
        mean=known.prior.mean.tolist(),
        covariance=known.prior.covariance.tolist(),
        scatter=(pooled[1] if pooled else 0 * known.prior.covariance).tolist(),
        start=known.start,
        channels=_channels(estimate, known),
        interval=timeline.interval,
        biased=biased_channels(study, estimate.drifting),
        noise=stored.FilterNoise(**arrays, intensity=rms(motion.envelope[1])),
        filter=_linear(estimate) if linear else _nonlinear(estimate),
    )
    return Saved.of(content)


def _channels(estimate: Estimate, known: Known) -> dict[str, stored.ChannelCalibration]:
    timeline, likelihood, channels = estimate.aligned.timeline, estimate.fit.likelihood, {}
    names = timeline.sensor_names + timeline.load_inputs
    for i, (name, fitted) in enumerate(zip(names, likelihood.setup.channels, strict=True)):
        if name not in timeline.channels:
            continue
        logged = timeline.channels[name]
        channel = channels[name] = stored.ChannelCalibration(
            **asdict(known.corrections[i]),
            start=logged.time[0],
            offset=logged.offset,
            aliases=logged.aliases,
        )
        if fitted:
            channel.logged_interval, channel.interval = logged.interval, fitted.interval
            channel.mean, channel.sd = float(fitted.values.mean()), float(np.sqrt(fitted.variance))
            channel.correlation = gap_correlation(fitted.values) if fitted.values.any() else 0.0
            channel.output_error = (
                float(likelihood.output_errors[i]) if i < len(likelihood.output_errors) else 0.0
            )
    return channels


def _linear(estimate: Estimate) -> stored.LinearFilter:
    """The process noise goes by mode, since the coordinates of a reduced model may differ later."""
    motion = estimate.motion
    assert isinstance(motion, LinearMotion)
    omega, shapes = motion.passes.modes
    to_modal = shapes.T @ motion.passes.model.core.mass
    process = np.sum(to_modal @ motion.steady_noise.density * to_modal, axis=1).clip(0)
    misses = motion.shape_errors.misses
    return stored.LinearFilter(omega=omega.tolist(), process=process.tolist(), misses=misses)


def _nonlinear(estimate: Estimate) -> stored.NonlinearFilter:
    family = estimate.fit.likelihood.family
    return stored.NonlinearFilter(
        density=estimate.motion.noise.density.tolist(),
        sizes=family.sizes.tolist(),
        longest_substep=family.setup.model.longest,
        period=family.setup.period,
    )
