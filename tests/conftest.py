import os
import subprocess
import sys
from pathlib import Path

import pytest

# The matrices are small: on a busy machine, more BLAS threads only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["servers"]
FIELD_CASES = ["gusts", "loggers", "roof_only", "weakening", "bridge", "moment_frame", "exported"]
FIELD_CASES += ["yielding", "seasons"]


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and public records beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference material in ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def case(shared, tmp_path_factory):
    """case(name, seed, vary) writes an independently simulated case once, and gives its study."""
    root = tmp_path_factory.mktemp("cases")

    def make(name, seed=11, vary=0.12):
        out = root / f"{seed}-{vary}"
        if not (out / name).exists():
            field = name in FIELD_CASES
            script = shared / f"cases/make_{'field_' * field}cases.py"
            options = ["--seed", str(seed), "--vary", str(vary)]
            subprocess.run([sys.executable, "-B", script, out, name, *options], check=True)
        return out / name / "study.toml"

    return make
