""".polyrate-archive.json: what an archive's results do not tell."""

from pathlib import Path
from typing import ClassVar, Literal, Self
from uuid import UUID

from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, model_serializer

from polyrate.schemas.archive import Change
from polyrate.schemas.warm_start import WarmStart
from polyrate.tasks.archive.listing import Signature, listing_mark
from polyrate.tasks.archive.survey import digest
from polyrate.tracking.home import replace_text


class HiddenFile(BaseModel):
    """Beside an archive's results. One that cannot be read counts as empty."""

    model_config = ConfigDict(ser_json_inf_nan="constants")
    file_name: ClassVar[str]

    format: Literal[1] = 1

    @classmethod
    def read(cls, out: Path) -> Self:
        try:
            return cls.model_validate_json((out / cls.file_name).read_bytes())
        except (OSError, ValueError):
            return cls()

    def write(self, out: Path) -> None:
        replace_text(out / self.file_name, self.model_dump_json())


class Alarm(Change):
    """A change as it was when its event was made."""

    id: UUID | None = None  # of the event
    latest: str | None = None  # the last record that there was

    @model_serializer(mode="wrap")
    def _as_it_was_noted(self, serialize: SerializerFunctionWrapHandler) -> dict:
        """An earlier release's gains no keys."""
        return {k: v for k, v in serialize(self).items() if k in self.model_fields_set}


class TrendRun(BaseModel):
    """The trend's MLflow run, and the last points that were meant for it."""

    key: str
    started: float
    ended: float  # MLflow counts once what is sent twice with the same time
    fingerprint: str
    records_before: int  # whose points had been sent already
    records: int
    records_sha256: str
    run_id: str | None = None  # once MLflow has those points


class Notes(HiddenFile):
    """Without it, files are hashed and events sent once more."""

    file_name = ".polyrate-archive.json"

    method: str = ""  # the digest of the study that `fingerprints` and `start` are for
    fingerprints: dict[str, tuple[str, str]] = {}  # by record, after its listing's mark
    digests: dict[str, tuple[Signature, str]] = {}  # what earlier releases kept in their place
    start: WarmStart | None = None
    announced: list[Alarm] = []
    pending: list[Alarm] = []  # until the Prefect server has their events
    trend: TrendRun | None = None

    def known_fingerprints(self) -> dict[str, tuple[str, str]]:
        return self.fingerprints or {
            name: (listing_mark(listing), digest(self.method, content))
            for name, (listing, content) in self.digests.items()
        }
