"""Imported once by the process from which a local cluster is forked: all that a job needs."""

import gc

from polyrate.flows.settings import collect_rarely

collect_rarely()

import prefect_dask  # noqa: E402, F401

import polyrate.tasks.steps  # noqa: E402, F401
from polyrate.estimators.compiled.availability import compile_kernels  # noqa: E402

compile_kernels()
gc.freeze()  # a worker's collections then neither visit these objects nor copy their pages
