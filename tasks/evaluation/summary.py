"""The evaluation step: errors, residuals, frequencies and the verdict, as the run's summary."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from polyrate.estimators.diagnostics.findings import Finding, ranked, verdict
from polyrate.readers.reference import true_states
from polyrate.schemas.errors import InputError
from polyrate.schemas.results import BASELINE
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.tasks.alignment.timeline import Timeline
from polyrate.tasks.estimation.baselines import run_baselines
from polyrate.tasks.estimation.estimate import AnyEstimate
from polyrate.tasks.estimation.linear import Estimate
from polyrate.tasks.estimation.tables import ParquetStream
from polyrate.tasks.evaluation import linear, nonlinear, scoring
from polyrate.tasks.evaluation.channels import note_peaks
from polyrate.tasks.evaluation.circumstances import circumstances


@threadpool_limits.wrap(1, "blas")
def evaluate(study: Study, timeline: Timeline, estimate: AnyEstimate, out: Path) -> Summary:
    if isinstance(estimate, Estimate):
        causes, found, fields = linear.assess(study, estimate)
    else:
        causes, found, fields = nonlinear.assess(study, estimate)
    note_peaks(fields["sensors"] | fields["inputs"], timeline.record)
    remarks, baselines = [Finding("good", text) for text in timeline.record.warnings], {}
    try:
        baselines = _baselines(study, timeline, out)
    except InputError as error:
        remarks.append(Finding("good", f"The baselines were not run. {error}"))
    findings = causes + ranked([*estimate.record.timeline.findings, *found, *remarks])
    steps, modes = len(estimate.record.timeline.time), estimate.modes
    return Summary(
        verdict=verdict(findings),
        warnings=[finding.text for finding in findings],
        steps=steps,
        seconds_per_step=estimate.seconds / steps,
        filter=study.estimation.filter,
        smoothed=study.estimation.smooth,
        frequencies_hz=modes.hertz.tolist() if modes else [],
        frequencies_sd_hz=modes.sd.tolist() if modes else [],
        damping_ratios=modes.ratios.tolist() if modes else [],
        outputs=estimate.outputs,
        constrained_steps=estimate.constrained_steps,
        errors=scoring.stored_errors(study, out / "states.parquet"),
        baselines=baselines,
        **circumstances(study, timeline),
        **fields,
    )


def _baselines(study: Study, timeline: Timeline, out: Path) -> dict[str, dict[str, float]]:
    """Their series go beside ours. Their errors need a reference, like ours."""
    scores = {}
    for method, series in run_baselines(study, timeline.record).items():
        with ParquetStream(out / f"{method}.parquet", BASELINE) as table:
            table.add({name: series[name].to_numpy() for name in series})
        truth = true_states(study, series.columns)
        scores[method] = {} if truth is None else scoring.errors([series], truth)
    return scores
