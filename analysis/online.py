"""The online filter: rows come in from each logger, and rows of the states come out."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polyrate.analysis.arguments import as_path
from polyrate.analysis.estimation.histories import on_ticks
from polyrate.analysis.restoring import restored
from polyrate.analysis.saved import Saved, write_sealed
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.motion.online import MISFIT
from polyrate.readers.ingest.chunks import ChunkReader
from polyrate.readers.sealed import read_sealed, sealed, unsealed
from polyrate.schemas.errors import EstimationError, InputError
from polyrate.schemas.online import FilterSnapshot

log = logging.getLogger("polyrate")
REMEDY = "Give a file that `OnlineFilter.save` wrote, or start afresh."


class OnlineFilter:
    """The joint filter of a calibrated installation. `Calibration.filter` makes one.

    A row of the states rests on no sample later than itself, except that an input is linear from
    one sample to the next. The rows are the same however the samples are cut into chunks. Problems
    are told on the logger "polyrate", once each, and are kept in `warnings`.

    Attributes:
        warnings: What has gone wrong so far, such as samples that came too late.
    """

    def __init__(self, saved: Saved, resume: Path | None, patience: float) -> None:
        if not (isinstance(patience, int | float) and 0 < patience < math.inf):
            raise InputError(f"patience: give seconds above zero, and not {patience!r}.")
        self._saved, self._study = saved, saved.study
        self._stream, self._filter = restored(saved, patience)
        fitted = {name: c for name, c in saved.content.channels.items() if c.interval}
        offsets = {name: channel.offset for name, channel in fitted.items()}
        intervals = {name: channel.logged_interval for name, channel in fitted.items()}
        self._reader = ChunkReader(self._study, offsets, intervals)
        self._columns = pd.Index(self._filter.columns)
        self._told: dict[str, str] = {}
        if resume:
            self._restore(read_sealed(resume, FilterSnapshot, REMEDY)[0], str(resume))
        for doubt in saved.content.doubts[:1]:
            self._tell("doubtful", f"The calibration is doubtful. {doubt.text}")
        if any(spec.type == "traffic" for spec in self._study.inputs.values()):
            text = "Online, a vehicle's weight cannot be told from a gauge's drift, so deflections "
            self._tell(
                "traffic", text + "and strains may lack it. Apply the calibration to a record."
            )

    def update(
        self, tables: pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame]
    ) -> pd.DataFrame:
        """Takes new rows, and gives the rows of the states that they complete.

        Args:
            tables: A DataFrame for each logger that has new rows, laid out as for `fit`. It may
                have any number of rows. A bad one raises InputError, and then none is taken.

        Returns:
            The columns of states.parquet, in SI. `time` counts seconds from the first sample. A row
            is complete once every logger has passed its time, or has been silent for too long.
        """
        for name, chunk in self._reader.read(tables):
            self._stream.add(name, *chunk)
        for text in self._reader.warnings:
            self._tell(text, text)
        return self._rows(final=False)

    def flush(self) -> pd.DataFrame:
        """The rows that still wait for a slower logger. Call it when the data ends."""
        return self._rows(final=True)

    @property
    def parameters(self) -> pd.DataFrame:
        """By name, the present `value` and `sd` in SI. That sd allows for no model error."""
        model, state = self._filter.model, self._filter.state
        values, variances = state.x[model.theta], np.diag(state.P)[model.theta].clip(0)
        index = pd.Index(model.parameters, name="parameter")
        return pd.DataFrame({"value": values, "sd": np.sqrt(variances)}, index)

    @property
    def warnings(self) -> list[str]:
        return list(self._told.values())

    def save(self, path: str | PathLike[str]) -> None:
        """Writes its whole state as JSON. `Calibration.filter(resume=path)` carries on from it."""
        write_sealed(as_path(path, "path"), self._snapshot())

    def _rows(self, final: bool) -> pd.DataFrame:
        rate, blocks = self._study.estimation.output_rate, []
        for steps in self._stream.completed(final, self._filter.longest_block):
            try:
                rows = self._filter.advance(steps)
            except Breakdown as error:
                self._stream.restart()
                raise EstimationError(
                    f"{error} Its next rows start afresh. Check the channels' units and signs."
                ) from None
            blocks.append(rows[on_ticks(rows[:, 0], steps.before, rate)] if rate else rows)
        self._check_health()
        values = (
            blocks[0]
            if len(blocks) == 1
            else np.vstack([np.zeros((0, len(self._columns))), *blocks])
        )
        return pd.DataFrame(values, pd.RangeIndex(len(values)), self._columns, copy=False)

    def _check_health(self) -> None:
        for name, lane in self._stream.lanes.items():
            if lane.silent:
                self._tell(
                    f"silent {name}", f"{name} fell silent, and the filter went on without it."
                )
            if lane.late:
                text = (
                    f"Samples of {name} came after their time had been filtered, and were dropped."
                )
                self._tell(f"late {name}", f"{text} A longer `patience` waits for them.")
        for i in np.flatnonzero(self._filter.worst_misfit > MISFIT):
            name = self._filter.model.sensors[i]
            text = (
                f"{name} no longer fits the calibration, so the filter learns the parameters anew. "
                "The structure, its loads or a sensor may have changed, which `apply` tests."
            )
            self._tell(f"misfit {name}", text)

    def _tell(self, key: str, text: str) -> None:
        if key not in self._told:
            self._told[key] = text
            log.warning(text)

    def _snapshot(self) -> FilterSnapshot:
        return FilterSnapshot(
            calibration=self._saved.identity,
            reader=self._reader.state,
            stream=self._stream.snapshot(),
            filter=self._filter.snapshot(),
            warnings=self._told,
        )

    def _restore(self, snapshot: FilterSnapshot, where: str) -> None:
        if snapshot.calibration != self._saved.identity:
            raise InputError(f"{where}: this filter ran on another calibration. Load that one.")
        self._reader.state, self._told = snapshot.reader, snapshot.warnings
        self._stream.restore(snapshot.stream)
        self._filter.restore(snapshot.filter)

    def __reduce__(self) -> tuple[Any, ...]:
        """For `pickle` and `copy`: the compiled filter itself cannot be copied."""
        return _rebuilt, (replace(self._saved), self._stream.patience, sealed(self._snapshot()))


def _rebuilt(saved: Saved, patience: float, snapshot: bytes) -> OnlineFilter:
    online = OnlineFilter(saved, None, patience)
    online._restore(unsealed(snapshot, FilterSnapshot, "the filter", REMEDY), "the filter")
    return online
