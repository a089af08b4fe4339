"""Reads a study file, and words its faults for the person who wrote it."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from polyrate.readers.study_limits import check_limits
from polyrate.readers.study_marks import check_filled_in
from polyrate.readers.text.encoding import FALLBACK, detect_encoding
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.limits import MAX_STUDY_BYTES
from polyrate.schemas.study import Study

MOST_FAULTS = 8
SYNTAX_HINTS = {
    r"[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotes (").',
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write numbers with a decimal point.",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "A number needs a digit on both sides of its point.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*(?!true|false|inf|nan)[A-Za-z]": "Put text in quotes.",
    r"^[^=\"']*\*": "Put a key that holds * in quotes.",
}
WORDING = {
    "dict_type": "should be a table",
    "model_type": "should be a table",
    "model_attributes_type": "should be a table",
    "list_type": "should be a list",
    "tuple_type": "should be a list of two",
    "float_type": "should be a number, without quotes or a unit",
    "int_type": "should be a whole number",
    "string_type": "should be text in quotes",
    "datetime_type": "should be a date and time, without quotes",
    "too_short": "has too few entries",
    "too_long": "has too many entries",
    "bool_type": "should be true or false",
}


def load_study(path: str | Path) -> Study:
    """The validated study in a TOML file. Every fault is an InputError that names its key."""
    path = Path(path)
    text = _decoded(_bytes(path), path)
    check_limits(text, path)
    with warning_of_encoding(path):
        document = _parse(text, path)
        check_filled_in(text, path)
        document.setdefault("name", path.resolve().parent.name or "study")
        study = _validated(document, path)
    study._path = path.absolute()
    return study


def study_from(document: Mapping[Any, Any], path: Path) -> Study:
    """The validated study in a dict like the TOML. Its files are sought beside `path`."""
    study = _validated({"name": "study"} | _plain(document), path)
    study._path = path
    return study


def as_document(study: Study) -> dict[str, Any]:
    """A dict that gives the same study again, also after an attribute of it was set.

    A key that was given its default stays, since `scale = 1` says more than no `scale` does.
    """
    given = study.model_dump(exclude_none=True, exclude_unset=True, warnings=False)
    changed = study.model_dump(exclude_none=True, exclude_defaults=True, warnings=False)
    return _merged(_plain(given), _plain(changed))


def _merged(first: Any, second: Any) -> Any:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return second
    return first | {key: _merged(first.get(key), value) for key, value in second.items()}


def _plain(value: Any) -> Any:
    """As TOML would give it: with text for keys and paths, and lists for arrays and tuples."""
    if isinstance(value, Mapping):
        return {str(key): _plain(x) for key, x in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(x) for x in value]
    return value.as_posix() if isinstance(value, Path) else value


def encoding_warnings(path: Path) -> list[str]:
    """Of a study that was saved in a code page: nothing says which, so its names may be garbled."""
    if not path.is_file():  # it was given as a dict
        return []
    raw = _bytes(path)
    if not detect_encoding(raw, str(path)).startswith("utf-8"):
        return []
    lines = _lines(raw.decode("utf-8", "surrogateescape")).split("\n")
    odd = [i for i, line in enumerate(lines) if re.search("[\udc80-\udcff]", line)]
    if not odd:
        return []
    first = min(odd, key=lambda i: lines[i].lstrip().startswith("#"))  # a name tells more
    read = _decoded(raw, path).split("\n")[first].strip()[:100]
    return [
        f"{path}, line {first + 1}: this is not UTF-8, and was read as Western Windows text: "
        f"`{read}`. Names in another code page come out garbled. Save the study as UTF-8."
    ]


@contextmanager
def warning_of_encoding(path: Path) -> Iterator[None]:
    """Adds that warning to a refusal, of which a garbled name may be the cause."""
    try:
        yield
    except InputError as error:
        if warnings := [text for text in encoding_warnings(path) if text not in str(error)]:
            raise InputError("\n".join([str(error), *warnings])) from None
        raise


def _bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the study file, such as {path / 'study.toml'}.")
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the study: {error.strerror}.") from None
    if len(raw) > MAX_STUDY_BYTES:
        raise InputError(f"{path}: a study has at most {MAX_STUDY_BYTES:,} bytes. Is this data?")
    return raw


def _decoded(raw: bytes, path: Path) -> str:
    text = _lines(raw.decode(detect_encoding(raw, str(path)), FALLBACK).rstrip("\x1a"))
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\xa0", " "))


def _lines(text: str) -> str:
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n")


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        message = f"{path}: this is not valid TOML: {str(error)[-300:]}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1].strip()[:200]
            hint = next((h for pattern, h in SYNTAX_HINTS.items() if re.search(pattern, line)), "")
            message += f" The line is: {line}\n{hint}"
        raise InputError(message.strip()) from None


def _validated(document: dict[str, Any], path: Path) -> Study:
    try:
        return Study.model_validate(document)
    except ValidationError as error:
        faults = list(_faults(error, document).items())
        lines = [f"{path}: {_sentence(*fault)}" for fault in faults[:MOST_FAULTS]]
        if len(faults) > MOST_FAULTS:
            lines.append(f"There are {len(faults) - MOST_FAULTS} more.")
        raise InputError("\n".join(lines)) from None


def _faults(error: ValidationError, document: dict[str, Any]) -> dict[str, list[Any]]:
    """By the innermost faulty keys. A key that takes several forms fails once for each."""
    by_key: dict[str, list[Any]] = {}
    for fault in error.errors(include_url=False):
        by_key.setdefault(_key(fault, document), []).append(fault)
    outer = {key[: step.start()] for key in by_key for step in re.finditer(r"[.\[]", key)}
    return {key: faults for key, faults in by_key.items() if key not in outer}


def _sentence(key: str, faults: list[Any]) -> str:
    exact = [fault for fault in faults if not fault["type"].endswith("_type")]
    numeric = any(fault["type"] == "float_type" for fault in faults)
    if exact and not (numeric and exact[0]["type"] == "literal_error"):
        faults = exact[:1]
    return f"{key}: {_describe(faults)}" if key else _describe(faults)


def _key(fault: Any, document: dict[str, Any]) -> str:
    """The fault's place as the user wrote it, without the steps that pydantic adds for unions."""
    key, node = "", document
    for step in fault["loc"]:
        if isinstance(node, dict) and step in node:
            key, node = f"{key}.{step:.100}", node[step]
        elif isinstance(node, list) and isinstance(step, int) and step < len(node):
            key, node = f"{key}[{step + 1}]", node[step]
    if fault["type"] == "missing" and isinstance(fault["loc"][-1], str):
        key += f".{fault['loc'][-1]}"
    if fault["type"] == "key_fault":
        key += f".{fault['ctx']['key']:.100}"
    if fault["type"].startswith("union_tag"):
        key += ".type"
    return key.removeprefix(".")


def _describe(faults: list[Any]) -> str:
    fault = faults[0]
    kind, context, given = fault["type"], fault.get("ctx", {}), fault["input"]
    if kind == "value_error":
        return str(context["error"])
    if kind == "key_fault":
        return str(context["problem"])
    if kind in ("missing", "union_tag_not_found"):
        short = isinstance(fault["loc"][-1], int)
        return "needs two values." if short else "this key is required."
    if kind in ("literal_error", "union_tag_invalid") and len(faults) == 1:
        choices = re.findall(r"'([^']*)'", context.get("expected") or context["expected_tags"])
        if choices:
            given = context.get("tag", given)
            return f"{given!r:.60} is not a choice. {suggest(str(given), choices)}"
    wishes = [WORDING.get(f["type"], f["msg"].split(" ", 1)[1]) for f in faults]
    wish = ", or ".join(dict.fromkeys(wishes)).replace(", or should be", ", or")
    return f"{wish.split(' after validation')[0]}; it is {given!r:.60}."
