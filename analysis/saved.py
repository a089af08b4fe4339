"""A saved calibration: reading it, writing it, and whether it is of a given study."""

import hashlib
import json
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from polyrate.analysis.model.build import load_inputs, parameter_table
from polyrate.estimators.likelihoods.gaussian import Gaussian
from polyrate.readers.sealed import read_sealed, sealed
from polyrate.readers.study import study_from
from polyrate.schemas.calibration import KIND, ChannelCalibration, StoredCalibration
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Reference, Study
from polyrate.tracking.files import replacing
from polyrate.tracking.folders import file_digest

REMEDY = "Give a file that `polyrate calibrate` or `Calibration.save` wrote, or calibrate again."
# The keys of a channel that say nothing of what it measures, and so may differ.
INCIDENTAL = {"file", "noise", "rate", "offset", "holdout"}


@dataclass(frozen=True)
class Saved:
    content: StoredCalibration
    digest: str  # the SHA-256 of its file
    path: Path | None = None  # of that file, if it was read from one

    @classmethod
    def of(cls, content: StoredCalibration) -> "Saved":
        return cls(content, hashlib.sha256(sealed(content)).hexdigest())

    @classmethod
    def read(cls, path: Path) -> "Saved":
        return cls(*read_sealed(path, StoredCalibration, REMEDY), path)

    @property
    def name(self) -> str:
        return str(self.path or "the calibration")

    @cached_property
    def identity(self) -> str:
        """A hash of the content, which a file that was indented or ordered anew still has."""
        text = json.dumps(self.content.model_dump(mode="json"), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def calibrated(self) -> Gaussian:
        """What the unknowns of one more record should be, if nothing has changed."""
        content, size = self.content, len(self.content.unknowns)
        total = np.reshape(np.add(content.covariance, content.scatter), (size, size))
        return Gaussian(content.unknowns, np.array(content.mean), total)

    def channels(self, study: Study) -> list[ChannelCalibration]:
        """For each of a study's sensors, and then each of its loads."""
        names = [*study.sensors, *load_inputs(study).values()]
        return [self.content.channels.get(name, ChannelCalibration()) for name in names]

    @cached_property
    def _as_stored(self) -> Study:
        return study_from(tomllib.loads(self.content.study), Path(self.content.study_path))

    @cached_property
    def study(self) -> Study:
        """The one that was calibrated. Its model's files are beside this, or where they were."""
        study, paths = self._as_stored, [self._as_stored.path]
        paths[:0] = [self.path.absolute()] if self.path else []
        for path in paths if self.content.files else paths[:1]:
            if model_digests(study, path.parent) == self.content.files:
                return study_from(tomllib.loads(self.content.study), path)
        raise InputError(
            f"{self.name}: its model needs {', '.join(self.content.files)} as they were in "
            f"{study.path.parent}. They are missing or have changed. Put them beside the "
            "calibration's file, or calibrate again."
        )

    def check_is_of(self, study: Study) -> None:
        """Raises InputError unless the study has this structure and no other channels.

        It may have other outputs, fewer sensors, and other settings of the filter.
        """
        theirs, ours = _installation(self._as_stored), _installation(study)
        lost = [key for key in theirs if key not in ours and not key.startswith("sensors.")]
        keys = [key for key in ours if ours[key] != theirs.get(key)] + lost
        if not keys and model_digests(study, study.path.parent) != self.content.files:
            keys = [f"the content of {' or '.join(self.content.files)}"]
        if not keys:
            estimated = [f"parameters/{name}" for name in parameter_table(study, True).estimated]
            keys = ["estimation.parameters"] * bool(set(estimated) - set(self.content.unknowns))
        if keys:
            raise InputError(
                f"{self.name} is of another study, '{self._as_stored.name}': {keys[0]} differs in "
                f"{study.path}. Use the study that was calibrated, or calibrate this one."
            )


def model_digests(study: Study, folder: Path) -> dict[str, str]:
    """Of the files that a study's model is read from."""
    names = study.model_copy(update={"reference": Reference()}).named_files()
    return {name: file_digest(folder / name) for name in names}


def _installation(study: Study) -> dict[str, Any]:
    """By key, all that the meaning of a calibration's numbers depends on."""
    keys = {f"structure.{key}": value for key, value in study.structure}
    keys |= {f"estimation.{key}": getattr(study.estimation, key) for key in ("parameters", "tie")}
    for table in ("sensors", "inputs"):
        for name, spec in getattr(study, table).items():
            keys |= {f"{table}.{name}.{key}": x for key, x in spec if key not in INCIDENTAL}
    return keys


def check_target(path: Path, kind: str = KIND) -> None:
    """Raises InputError unless a file can go there, in place of nothing or of one of its kind."""
    try:
        if path.exists():
            with path.open("rb") as file:
                head = file.read(200)
            if head and f'"{kind}"'.encode() not in head:
                raise InputError(f"{path} is in the way, and is no {kind}. Choose another file.")
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another file.") from None


def write_sealed(path: Path, content: Any) -> None:
    """The file appears whole or not at all."""
    check_target(path, content.kind)
    try:
        with replacing(path) as draft:
            draft.write_bytes(sealed(content))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another file.") from None
