"""Results, put the way MLflow wants them, and handed to the uploader."""

import json
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from polyrate.schemas.manifest import owned
from polyrate.schemas.summary import Banded, InputResult, SensorResult, Summary
from polyrate.tracking import outbox
from polyrate.tracking.folders import SUMMARY
from polyrate.tracking.outbox import PROVENANCE, Curves, Entry, Provenance
from polyrate.tracking.text import key
from polyrate.tracking.uploader import uploader

log = logging.getLogger("polyrate")
CURVE_POINTS, ALL_POINTS = 100, 4000


def track_results(folder: Path, parent: Provenance | None = None) -> None:
    """Logs the published results of one job."""
    run = Provenance.model_validate_json((folder / PROVENANCE).read_bytes())
    with suppress(OSError):
        if (entry := outbox.outbox() / run.key).exists():  # a job's results never change
            return uploader().send(entry)
    summary = Summary.model_validate_json((folder / SUMMARY).read_bytes())
    metrics = {name: [(0, value)] for name, value in _figures(summary)}
    for name, output in summary.outputs.items():
        if output.rainflow:  # cycles, against each bin's upper edge in nanostrain
            edges = [round(1e9 * edge) for edge in output.rainflow.edges[1:]]
            metrics[f"rainflow/{key(name)}"] = list(
                dict(zip(edges, output.rainflow.counts, strict=True)).items()
            )
    track(run, folder, metrics | _histories(folder, summary), parent)


def track(
    run: Provenance,
    folder: Path | None = None,
    metrics: Curves | None = None,
    parent: Provenance | None = None,
) -> None:
    """Logs a run, with our files in `folder` but for those that belong to its children.

    Called again with the same key, it adds the points to that run, and replaces its tags, its end
    time and its files. Points that are sent twice with the same `run.ended` count once.
    """
    if parent:
        run = run.model_copy(update={"experiment": parent.experiment})
    finite = {k: [p for p in curve if math.isfinite(p[1])] for k, curve in (metrics or {}).items()}
    # MLflow's comparison view plots against parameters, not tags.
    params = {name: tag for name, tag in run.tags.items() if name in ("configuration", "without")}
    params |= _flattened(run.study)
    entry = Entry(run=run, parent=parent.key if parent else None, params=params, metrics=finite)
    files = set()
    if folder:
        entry.origin, files = folder, owned(folder)
        children = tuple(f[: -len(PROVENANCE)] for f in files if f.endswith(f"/{PROVENANCE}"))
        files = {name for name in files if not name.startswith(children)}
    in_archive = run.fingerprint and run.tags.get("kind") != "trend"  # thousands of them
    try:
        uploader().send(outbox.put(entry, files, copy=not in_archive))
    except (OSError, ValueError) as error:  # the results matter more than their log
        log.warning(f"Cannot log '{run.name}' to MLflow: {error}. Check POLYRATE_HOME.")


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A study as parameters. Each sensor, input and member stays in one piece."""
    for name, value in table.items():
        if isinstance(value, Mapping) and not prefix:
            yield from _flattened(value, f"{name}.")
        elif value not in ({}, []):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield prefix + key(name), text


def _figures(summary: Summary) -> Iterator[tuple[str, float]]:
    """The summary's numbers. Every run names them alike, so that MLflow can compare runs."""
    channels: dict[str, SensorResult | InputResult] = {**summary.sensors, **summary.inputs}
    groups: dict[str, Mapping[str, float | None]] = {
        "rms_error_percent": summary.errors,
        **{f"rms_error_percent_{method}": errors for method, errors in summary.baselines.items()},
        "frequency_hz": {str(i): f for i, f in enumerate(summary.frequencies_hz, 1)},
        "parameter_sd": {n: p.sd for n, p in summary.parameters.items()},
        "parameter_scatter": {n: p.scatter for n, p in summary.parameters.items()},
        "parameter_error_percent": {n: p.error_percent for n, p in summary.parameters.items()},
        "noise": {n: s.noise for n, s in summary.sensors.items()},
        "gain": {n: c.gain for n, c in channels.items()},
        "delay": {n: c.delay for n, c in channels.items()},
        "output_error_percent": {n: s.output_error_percent for n, s in summary.sensors.items()},
        "event_time": {event.parameter: event.time for event in summary.events},
        "event_percent": {event.parameter: event.percent for event in summary.events},
        "output_peak": {n: o.peak for n, o in summary.outputs.items()},
        "output_rms": {n: o.rms for n, o in summary.outputs.items()},
        "output_equivalent_range": {
            n: o.rainflow.equivalent_range for n, o in summary.outputs.items() if o.rainflow
        },
        "input_noise": {n: i.noise for n, i in summary.inputs.items()},
        "nis": {n: s.nis for n, s in summary.sensors.items()},
        "residual_percent": {n: s.rms_percent for n, s in summary.sensors.items() if not s.holdout},
        "held_out_percent": {n: s.rms_percent for n, s in summary.sensors.items() if s.holdout},
    }
    for name, element in summary.elements.items():
        if element.yielded is not None:
            yield f"yielded/{key(name)}", float(element.yielded)
        for quantity, band in element:
            if isinstance(band, Banded):
                yield f"{quantity}/{key(name)}", band.value
                yield f"{quantity}_sd/{key(name)}", band.sd
    for group, values in groups.items():
        yield from ((f"{group}/{key(n)}", v) for n, v in values.items() if v is not None)
    if summary.errors:
        yield "mean_error_percent", float(np.mean(list(summary.errors.values())))
    if summary.steps:
        yield "alternatives", len(summary.alternatives)
        for name in ("steps", "seconds_per_step", "passes", "process_noise", "constrained_steps"):
            yield name, getattr(summary, name)


def _histories(folder: Path, summary: Summary) -> Curves:
    """Each parameter against the record's time in milliseconds, ending on its final value."""
    if not summary.parameters or not (folder / "parameters.parquet").exists():
        return {f"estimate/{key(name)}": [(0, p.value)] for name, p in summary.parameters.items()}
    points = min(CURVE_POINTS, max(10, ALL_POINTS // len(summary.parameters)))
    with pq.ParquetFile(folder / "parameters.parquet") as file:
        rows = np.linspace(0, file.metadata.num_rows - 1, points).round().astype(int)
        # A law that was never called on has no history.
        stored = {"time", *summary.parameters} & set(file.schema_arrow.names)
        columns: dict[str, list[float]] = {name: [] for name in stored}
        for batch in file.iter_batches(columns=list(columns)):
            for name, values in (
                batch.take(rows[(rows >= 0) & (rows < len(batch))]).to_pydict().items()
            ):
                columns[name] += values
            rows -= len(batch)
    steps = [round(1000 * t) for t in columns["time"]]
    return {
        f"estimate/{key(name)}": list(
            dict(zip(steps, [*columns[name][:-1], result.value], strict=True)).items()
            if name in columns
            else [(0, result.value)]
        )
        for name, result in summary.parameters.items()
    }
