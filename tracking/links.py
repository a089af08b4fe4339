"""Links into the pages of our own MLflow server.

Left to itself it opens on its pages for language models, which show no runs.
"""

import json
import urllib.request
from contextlib import suppress

VIEW = "?workflowType=machine_learning"


def get(url: str) -> bytes:
    """From one of our own servers, so never through a proxy."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        url, timeout=10
    ) as reply:
        return reply.read()


def runs_page(server: str) -> str:
    """The runs of the newest study."""
    with suppress(OSError, LookupError, ValueError):
        query = "experiments/search?max_results=1&order_by=creation_time+DESC"
        newest = json.loads(get(f"{server}/api/2.0/mlflow/{query}"))["experiments"][0]
        return f"{server}/#/experiments/{newest['experiment_id']}/runs{VIEW}"
    return server


def run_page(server: str, run_id: str) -> str:
    with suppress(OSError, LookupError, ValueError):
        run = json.loads(get(f"{server}/api/2.0/mlflow/runs/get?run_id={run_id}"))["run"]
        return f"{server}/#/experiments/{run['info']['experiment_id']}/runs/{run_id}{VIEW}"
    return run_id
