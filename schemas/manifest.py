""".polyrate.json: which of the files in a folder are polyrate's own results."""

from pathlib import Path, PurePosixPath
from typing import Literal, Self

from pydantic import BaseModel, field_validator

MANIFEST = ".polyrate.json"
SUMMARY = "summary.json"
INGESTED = "ingested.parquet"
RESULTS = (  # the files of one run
    *(SUMMARY, "report.html", "provenance.json", INGESTED),
    *(f"{table}.parquet" for table in ("states", "parameters", "sensors", "spectra", "modes")),
)


class Manifest(BaseModel):
    format: Literal[1] = 1
    files: list[str] = []  # relative, with forward slashes
    whole: bool = False  # the last swap got to its end

    @field_validator("files")
    @classmethod
    def _within_the_folder(cls, files: list[str]) -> list[str]:
        paths = map(PurePosixPath, files)
        return sorted({str(p) for p in paths if not p.is_absolute() and ".." not in p.parts})

    @classmethod
    def of(cls, folder: Path) -> Self:
        try:
            return cls.model_validate_json((folder / MANIFEST).read_bytes())
        except (OSError, ValueError):
            return cls()


def owned(folder: Path) -> set[str]:
    """The files under `folder` that polyrate wrote."""
    return set(Manifest.of(folder).files)
