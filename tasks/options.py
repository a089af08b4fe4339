"""The options of all our Prefect tasks."""

from typing import Any

from prefect.cache_policies import NO_CACHE

# Prefect would otherwise hash every argument, records included.
STEP: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
