"""The public names for ingesting a record. The code is in `polyrate.readers.ingest`."""

from polyrate.readers.ingest import ingest, read_record, write_record

__all__ = ["ingest", "read_record", "write_record"]
