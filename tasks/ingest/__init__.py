"""Ingest: from a record's files to channels in SI, on one clock."""

from polyrate.readers.store import read_record, write_record
from polyrate.tasks.ingest.record import ingest

__all__ = ["ingest", "read_record", "write_record"]
