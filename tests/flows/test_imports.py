"""A command loads the estimator only if it estimates something itself."""

import subprocess
import sys


def test_the_flows_alone_load_neither_the_estimator_nor_the_plots():
    code = "import sys, polyrate.flows.reprocess, polyrate.flows.pipelines; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert "prefect" in loaded
    assert not {"numba", "matplotlib", "scipy.signal", "mlflow"} & set(loaded)
