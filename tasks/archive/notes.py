""".polyrate-archive.json: what an archive's results do not tell."""

from pathlib import Path
from typing import Literal, Self
from uuid import UUID

from pydantic import BaseModel

from polyrate.schemas.archive import Change
from polyrate.schemas.warm_start import WarmStart
from polyrate.tasks.archive.survey import Signature
from polyrate.tracking.home import replace_text

NOTES = ".polyrate-archive.json"


class Alarm(Change):
    """A change as it was when its event was made."""

    id: UUID | None = None  # of the event
    latest: str | None = None  # the last record that there was


class Notes(BaseModel):
    """Without it, files are hashed and events sent once more."""

    format: Literal[1] = 1
    method: str = ""  # the digest of the study that `digests` and `start` are for
    digests: dict[str, tuple[Signature, str]] = {}
    start: WarmStart | None = None
    announced: list[Alarm] = []
    pending: list[Alarm] = []  # until the Prefect server has their events

    @classmethod
    def read(cls, out: Path) -> Self:
        try:
            return cls.model_validate_json((out / NOTES).read_bytes())
        except (OSError, ValueError):
            return cls()

    def write(self, out: Path) -> None:
        # An alarm that an earlier release noted stays as it was.
        unset = {"announced": {i: set(Alarm.model_fields) - alarm.model_fields_set
                               for i, alarm in enumerate(self.announced)}}  # fmt: skip
        replace_text(out / NOTES, self.model_dump_json(exclude=unset))
