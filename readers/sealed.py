"""JSON files that carry their kind, their format's version, and a checksum of their content.

The checksum is of the values, so a file that was only indented anew, or saved with other line ends,
still opens. One in which a digit has changed does not.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from polyrate.schemas.errors import InputError
from polyrate.schemas.limits import MAX_WHOLE_FILE_BYTES

Model = TypeVar("Model", bound=BaseModel)


def sealed(content: BaseModel) -> bytes:
    """The file's bytes, with a line for each key."""
    values = content.model_dump(mode="json")
    lines = [f"{json.dumps(key)}: {json.dumps(x)}" for key, x in values.items()]
    return ("{\n" + ",\n".join([*lines, f'"sha256": "{_checksum(values)}"']) + "\n}\n").encode()


def read_sealed(path: Path, model: type[Model], remedy: str) -> tuple[Model, str]:
    """The content, and the SHA-256 of the file. `remedy` ends each refusal."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_WHOLE_FILE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. {remedy}") from None
    return unsealed(raw, model, f"{path}", remedy), hashlib.sha256(raw).hexdigest()


def unsealed(raw: bytes, model: type[Model], where: str, remedy: str) -> Model:
    kind, version = (model.model_fields[key].default for key in ("kind", "format"))
    try:
        values = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where}: this is damaged, or is no {kind} ({error}). {remedy}") from None
    if not isinstance(values, dict) or values.get("kind") != kind:
        raise InputError(f"{where}: this is no {kind}. {remedy}")
    if values.get("format") != version:
        raise InputError(
            f"{where}: its format is {values.get('format')!r:.20}, and this polyrate reads "
            f"{version}. Upgrade polyrate."
        )
    if values.pop("sha256", None) != _checksum(values):
        raise InputError(f"{where}: this is damaged, or was edited: its checksum fails. {remedy}")
    try:
        return model.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise InputError(f"{where}: this is damaged: {place} {fault['msg']}. {remedy}") from None


def _checksum(values: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(_as_floats(values), sort_keys=True).encode()).hexdigest()


def _as_floats(value: Any) -> Any:
    """Other programs write 1.0 as 1."""
    if isinstance(value, dict):
        return {key: _as_floats(x) for key, x in value.items()}
    if isinstance(value, list):
        return [_as_floats(x) for x in value]
    return float(value) + 0.0 if type(value) in (int, float) and abs(value) < 1e308 else value
