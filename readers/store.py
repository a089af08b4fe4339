"""The Parquet form of an ingested record: a row for each sample, channel after channel."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from polyrate.readers.errors import guarded
from polyrate.readers.tables.table import check_size
from polyrate.schemas.errors import InputError
from polyrate.schemas.record import Channel, Record
from polyrate.schemas.samples import validate_channel

FORMAT = 1
KEY = b"polyrate.record"
GROUP = 2**17  # rows in a row group
NAME = pa.dictionary(pa.int32(), pa.string())
SCHEMA = pa.schema(
    {
        "channel": NAME,
        "time": pa.float64(),
        "value": pa.float64(),
        "unit": NAME,
        "base": pa.float64(),
    }
)


def write_record(record: Record, file: Path) -> None:
    """Write a record, validated. The file appears whole or not at all."""
    notes = {
        name: {
            "samples": len(c.time),
            "source": c.source,
            "offset": c.offset,
            "quiet_noise": c.quiet_noise,
            "unit_assumed": c.unit_assumed,
        }
        for name, c in record.channels.items()
    }
    about = {"format": FORMAT, "digest": record.digest, "warnings": record.warnings}
    about |= {"start": record.start, "conditions": record.conditions}
    schema = SCHEMA.with_metadata({KEY: json.dumps(about | {"channels": notes})})
    partial = Path(file).with_name(f".{Path(file).name}.partial")
    try:
        with pq.ParquetWriter(partial, schema, use_dictionary=["channel", "unit"]) as writer:
            for name, channel in record.channels.items():
                validate_channel(name, channel)
                for start in range(0, len(channel.time), GROUP):
                    writer.write_table(_rows(name, channel, slice(start, start + GROUP)))
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _rows(name: str, channel: Channel, rows: slice) -> pa.Table:
    time = channel.time[rows]
    first = np.zeros(len(time), np.int32)
    names, units = (pa.DictionaryArray.from_arrays(first, [s]) for s in (name, channel.unit))
    base = pa.nulls(len(time), pa.float64()) if channel.base is None else channel.base[rows]
    return pa.table([names, time, channel.values[rows], units, base], schema=SCHEMA)


def read_record(file: Path) -> Record:
    """Read and validate what `write_record` wrote."""
    with guarded(file):
        stored = (pq.read_schema(file).metadata or {}).get(KEY)
        if stored is None:
            raise InputError(f"{file}: this is not a record that polyrate has ingested.")
        about = json.loads(stored)
        if about["format"] != FORMAT:
            raise InputError(
                f"{file}: its format is {about['format']}, and this polyrate reads {FORMAT}. "
                "Upgrade polyrate, or ingest the record again."
            )
        channels: dict[str, Channel] = {}
        with pq.ParquetFile(file, pre_buffer=False) as parquet:
            groups = iter(range(parquet.num_row_groups))
            for name, notes in about["channels"].items():
                channel = _channel(parquet, groups, **notes)
                validate_channel(f"{file}: {name}", channel)
                shared = (c.time for c in channels.values() if np.array_equal(c.time, channel.time))
                channels[name] = replace(channel, time=next(shared, channel.time))
    later = {key: about[key] for key in ("start", "conditions") if key in about}
    return Record(channels, about["digest"], about["warnings"], **later)


def _channel(parquet: pq.ParquetFile, groups: Iterator[int], samples: int, **notes: Any) -> Channel:
    """The next channel. Each has row groups of its own, which are read one at a time."""
    check_size("the record", samples, 1)
    arrays = {key: np.empty(samples) for key in ("time", "value", "base")}
    units: set[str] = set()
    done = 0
    while done < samples:
        rows = parquet.read_row_group(next(groups), use_threads=False)
        if rows["base"].null_count == len(rows):
            arrays.pop("base", None)
        for key, array in arrays.items():
            array[done : done + len(rows)] = rows[key].to_numpy()
        units.update(rows["unit"].unique().to_pylist())
        done += len(rows)
    unit = " or ".join(units)
    return Channel(arrays["time"], arrays["value"], base=arrays.get("base"), unit=unit, **notes)
