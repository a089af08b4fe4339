"""Ingest: from a record's files to channels in SI, on one clock."""

from polyrate.readers.ingest.record import ingest, ingest_frames
from polyrate.readers.store import read_record, write_record

__all__ = ["ingest", "ingest_frames", "read_record", "write_record"]
