"""Self-contained HTML pages, in which users' text stays text."""

import math
from base64 import b64encode
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

MISSING = "\N{EN DASH}"


def number(value: float | None, digits: int = 4) -> str:
    """A value to about `digits` significant digits, with an exponent only when it is needed."""
    if value is None or not math.isfinite(value):
        return MISSING
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if not -4 <= int(exponent) < 6:
        return f"{mantissa}e{int(exponent)}"
    return f"{value:,.{max(0, digits - 1 - int(exponent))}f}"


def percent(value: float | None, digits: int = 2) -> str:
    """A value that is already in percent."""
    text = number(value, digits)
    return text if text == MISSING else f"{text}%"


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + b64encode(png).decode("ascii")


_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(number=number, percent=percent, data_uri=data_uri)


def render(template: str, **context: Any) -> str:
    """The page from a template in reports/templates."""
    return _TEMPLATES.get_template(template).render(**context)
