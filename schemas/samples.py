"""The table of one channel's samples, as it passes from ingestion to alignment."""

from functools import cache
from typing import Any

import numpy as np

from polyrate.schemas.errors import InputError
from polyrate.schemas.record import SI_UNITS, Channel


@cache
def _schema() -> Any:
    import pandera.pandas as pandera  # slow to import, and not every command validates

    finite = pandera.Check(np.isfinite, name="finite")
    rising = pandera.Check(lambda t: bool((np.diff(t) > 0).all()), name="increasing")
    return pandera.DataFrameSchema(
        {
            "time": pandera.Column("float64", [finite, rising]),
            "value": pandera.Column("float64", finite),
            "unit": pandera.Column("category", pandera.Check.isin((*SI_UNITS, ""))),
            "base": pandera.Column("float64", finite, required=False),
        },
        checks=pandera.Check(lambda table: len(table) > 0, name="not empty"),
        strict=True,
    )


def validate_channel(where: str, channel: Channel) -> None:
    """Raise InputError unless times are finite and increase, and values are finite and in SI."""
    import pandas as pd
    from pandera.errors import SchemaError

    unit = pd.Categorical.from_codes(np.zeros(len(channel.time), np.int8), [channel.unit])
    columns = {"time": channel.time, "value": channel.values, "unit": unit, "base": channel.base}
    table = pd.DataFrame({k: v for k, v in columns.items() if v is not None}, copy=False)
    try:
        _schema().validate(table, inplace=True)
    except SchemaError as error:  # its own text would list every failing row
        check = getattr(error.check, "name", error.check)
        raise InputError(f"{where}: {error.schema.name or 'table'} fails '{check}'.") from None
