"""The embedded store's tables in plain SQL, for what MLflow does too slowly for an archive.

Its search reads every run's tags, and its ORM would double the time of an upload.
"""

import sqlite3
from collections.abc import Iterable
from pathlib import Path
from uuid import uuid4

from mlflow.entities import Dataset, Metric, Param, RunInfo

KEY_TAG = "polyrate.key"
BUSY_SECONDS = 60
COLUMNS = {
    "metrics": "key, value, timestamp, step, run_uuid, is_nan",
    "latest_metrics": "key, value, timestamp, step, run_uuid, is_nan",
    "params": "key, value, run_uuid",
    "datasets": "dataset_uuid, experiment_id, name, digest, dataset_source_type, dataset_source, "
    "dataset_schema, dataset_profile",
    "inputs": "input_uuid, source_type, source_id, destination_type, destination_id, step",
}
_IF_LATER = """
    (key, run_uuid) DO UPDATE
    SET (step, timestamp, value, is_nan) = (excluded.step, excluded.timestamp, excluded.value, 0)
    WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)
"""


class Tables:
    def __init__(self, file: Path) -> None:
        self.db = sqlite3.connect(file, timeout=BUSY_SECONDS)
        query = "SELECT name FROM pragma_table_info(?)"
        # If a later MLflow has changed them, the writing is left to it.
        self.are_known = all(
            {name for (name,) in self.db.execute(query, (table,))} == set(names.split(", "))
            for table, names in COLUMNS.items()
        )

    def find_run(self, experiment: str, key: str) -> str | None:
        query = f"""
            SELECT run_uuid FROM tags JOIN runs USING (run_uuid) WHERE key = '{KEY_TAG}'
            AND value = ? AND experiment_id = ? AND lifecycle_stage = 'active'
        """
        found = self.db.execute(query, (key, experiment)).fetchall()
        return found[0][0] if found else None

    def log(
        self, run: RunInfo, metrics: list[Metric], params: list[Param], data: Dataset | None
    ) -> None:
        """What MLflow's `log_batch` and `log_inputs` do with finite values, in one transaction."""
        points = [(m.key, m.value, m.timestamp, m.step, run.run_id, 0) for m in metrics]
        with self.db:
            self._insert("metrics", points)
            self._insert("latest_metrics", points, _IF_LATER)
            self._insert("params", [(p.key, p.value, run.run_id) for p in params])
            if data:
                identity = run.experiment_id, data.name, data.digest
                row = uuid4().hex, *identity, data.source_type, data.source, None, None
                self._insert("datasets", [row])
                ((dataset,),) = self.db.execute(
                    "SELECT dataset_uuid FROM datasets "
                    "WHERE (experiment_id, name, digest) = (?, ?, ?)",
                    identity,
                )
                self._insert("inputs", [(uuid4().hex, "DATASET", dataset, "RUN", run.run_id, 0)])

    def _insert(self, table: str, rows: Iterable[tuple], conflict: str = "DO NOTHING") -> None:
        marks = ", ".join("?" for _ in COLUMNS[table].split())
        self.db.executemany(
            f"INSERT INTO {table} ({COLUMNS[table]}) VALUES ({marks}) ON CONFLICT {conflict}", rows
        )
