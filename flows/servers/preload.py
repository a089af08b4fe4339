"""Imported once by the process from which a local cluster is forked: all that a job needs."""

from polyrate.flows.settings import collect_rarely, uncollected

collect_rarely()
with uncollected():  # nor does a worker's collection copy the pages of these objects
    import prefect_dask  # noqa: F401

    import polyrate.tasks.attempts
    import polyrate.tasks.steps  # noqa: F401
    from polyrate.estimators.compiled.availability import compile_kernels

compile_kernels()
