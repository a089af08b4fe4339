"""Text made fit to be logged: no passwords, no markup, and keys that MLflow allows."""

import hashlib
import os
import re
from collections.abc import Iterable
from urllib.parse import unquote

_IN_ADDRESS = re.compile(r"(://[^/\s:@]*:)(\S+)(?=@[^@\s]*)")
_IN_QUERY = re.compile(r"([?&;](?:password|pwd|token)=)([^&;\s]+)", re.IGNORECASE)
_MARKUP = re.compile(
    r"""[\\`*<>&\[\]|~\#@]
    | (?<![^\W_])_ | _(?![^\W_])  # but for one within a word
    | :(?=\S) | (?<=www)\. | \.(?=\.)  # emoji, addresses and ellipses
    | ^[-+=] | ^\d(?=\d*[.)])  # lists and rules
    """,
    re.VERBOSE | re.IGNORECASE,
)
_PIECE = re.compile(r".*?\S{50}(?=\S)|.+")  # a browser does not break a long path
_ADDRESSES = ("MLFLOW_TRACKING_URI", "PREFECT_API_URL")


def redact(text: str) -> str:
    """The text without the password of any address in it, or of the team's servers."""
    known = [
        found[2]
        for name in _ADDRESSES
        for pattern in (_IN_ADDRESS, _IN_QUERY)
        for found in pattern.finditer(os.environ.get(name, ""))
    ]
    text = _IN_QUERY.sub(r"\1***", _IN_ADDRESS.sub(r"\1***", text))
    for password in {*known, *map(unquote, known)}:
        if len(password) >= 6:  # a shorter one would blot out ordinary words
            text = text.replace(password, "***")
    return text


def as_list(texts: Iterable[str]) -> str:
    """Markdown that shows each text as it is, and wraps it. A block of code would not wrap."""
    lines = (" ".join(redact(text).split()) for text in texts)
    return "\n".join("- " + "<br>".join(map(_escaped, _PIECE.findall(line))) for line in lines)


def _escaped(text: str) -> str:
    return _MARKUP.sub(lambda found: f"&#{ord(found[0])};", text)


def distinct(name: str, cleaned: str) -> str:
    """`cleaned`, with a mark of `name` where they differ, so that two names never become one."""
    if cleaned == name and name:
        return name
    return f"{cleaned}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"


def key(name: str) -> str:
    """A user's name as one part of an MLflow key."""
    return distinct(name, re.sub(r"[^\w.\- ]|^\.", "_", name)[:200])
