"""The summary of several records that were pooled."""

from collections.abc import Iterator

import numpy as np

from polyrate.analysis.evaluation import fit_checks, parameter_checks, parameters
from polyrate.analysis.evaluation.summary import modal_fields, with_findings
from polyrate.estimators.diagnostics.study_errors import mass_factors
from polyrate.estimators.inference.fit import Fit
from polyrate.estimators.inference.pooling import Pool
from polyrate.estimators.motion.modes import modes_of
from polyrate.schemas.findings import Finding, finding, listed, ranked
from polyrate.schemas.study import Study
from polyrate.schemas.summary import PooledRecord, Summary

# What one record finds of the parameters, which is judged again on the pool.
JUDGED_AGAIN = {"not_identified", "alternatives", "study_errors", "far_from_start", "bound"}
NAMED = 3  # records that a finding names


def pooled_summary(
    last: Summary, each: dict[str, Summary], pooled: tuple[Study, str, Fit, Pool] | None = None
) -> Summary:
    """The pool's parameters and modes, beside the sensors and outputs of the `last` record.

    Args:
        each: By record, its summary when it was analysed alone.
        pooled: The study, the last record's name, the pool as a fit of that record, and the pool.
            None if every record failed.
    """
    records = {
        name: PooledRecord(
            verdict=summary.verdict,
            values={key: p.value for key, p in summary.parameters.items()},
            sd={key: p.sd for key, p in summary.parameters.items()},
        )
        for name, summary in each.items()
    }
    summary, findings = last.model_copy(update={"records": records}), list(_of_records(each))
    if pooled is None:
        return with_findings(
            summary, [finding("no_record", "failed", "Every record failed."), *findings]
        )

    study, name, fit, pool = pooled
    setup, values = fit.likelihood.setup, fit.posterior.parameters()
    slopes = fit.posterior.unknowns.slopes_at(values)
    covariance = fit.parameter_covariance() * np.outer(slopes, slopes)
    table = parameters.results(
        study, setup.model.parameters, setup.prior, values, covariance, parameters.identified(fit)
    )
    scatter = dict(zip(pool.posterior.keys, np.sqrt(np.diag(pool.scatter)), strict=True))
    for (key, result), slope in zip(table.items(), slopes, strict=True):
        result.scatter = float(slope * scatter[f"parameters/{key}"])
    usable = [one for one in each.values() if one.verdict != "failed"]
    ambiguous = max(usable, key=lambda one: len(one.alternatives))
    idle = {key for key in table if all(not one.parameters[key].identified for one in usable)}
    idle &= {key for key in table if key.startswith(("yield_deformation_", "hardening_"))}
    update = {
        "parameters": last.parameters | {key: p for key, p in table.items() if key not in idle},
        "alternatives": ambiguous.alternatives,
        "suggested_sensor": ambiguous.suggested_sensor
        if ambiguous.alternatives
        else last.suggested_sensor,
        "mass_factors": mass_factors(fit.posterior),
        "motion_of": name,
    }
    summary = summary.model_copy(update=update | modal_fields(modes_of(fit, values, covariance)))
    findings += [
        *parameter_checks.of_values(setup, summary),
        *fit_checks.errors_called_for(fit.posterior),
        *_scatter(pool),
    ]
    return with_findings(summary, ranked(findings))


def _of_records(each: dict[str, Summary]) -> Iterator[Finding]:
    """Those of one code and severity are told once, in the words of the first record."""
    alike: dict[tuple[str, str], dict[str, Finding]] = {}
    for name, summary in each.items():
        if summary.verdict == "failed":
            cause = next(item for item in summary.findings if item.severity == "failed")
            text = f"{name} failed, and was left out. {cause.text}"
            yield finding("record_left_out", "doubtful", text, records=[name], cause=cause.code)
            continue
        for item in (item for item in summary.findings if item.code not in JUDGED_AGAIN):
            if item.code == "stiffness_step":
                text = item.text.replace(
                    "The parameters are those after", "The pool has the values before"
                )
                item = item.model_copy(update={"severity": "doubtful", "text": text})
            subject = str(item.evidence.get("channel") or item.evidence.get("parameter"))
            alike.setdefault((f"{item.code} {subject}", item.severity), {}).setdefault(name, item)
    for by_record in alike.values():
        (first, item), *others = by_record.items()
        more = ", ".join(name for name, _ in others[:NAMED])
        more += f" and {len(others) - NAMED} more" * (len(others) > NAMED)
        text = f"In {first}: {item.text}" + f" The like in {more}." * bool(others)
        evidence = item.evidence | {"records": list(by_record)}
        yield item.model_copy(update={"text": text, "evidence": evidence})


def _scatter(pool: Pool) -> Iterator[Finding]:
    if not pool.clear_effects:
        return
    words = {"parameters": "{}", "gain": "the gain of {}", "delay": "the clock of {}"}
    shares, seconds = dict[str, float](), dict[str, float]()
    for key, sd in pool.clear_effects.items():
        block, _, name = key.partition("/")
        what = words.get(block, f"the {block} of {{}}").format(name) if name else f"{key} together"
        (seconds if block == "delay" else shares)[what] = sd
    items = ", ".join(filter(None, [listed(shares, "{:.1%}"), listed(seconds, "{:.2g} s")]))
    text = (
        f"The records disagree beyond their own intervals, by this standard deviation: {items}. "
        "Amplitude, temperature or damage may be the cause. The values are the records' mean, and "
        "their intervals allow for it. `scatter` says how far one record's may lie from that."
    )
    yield finding("scatter", "good", text, sd=dict(pool.clear_effects))
