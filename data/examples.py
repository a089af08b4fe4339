"""Example studies with simulated data, to run, copy and edit."""

import json
import textwrap
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from polyrate.data import experiments, field_experiments, nonlinear_experiments
from polyrate.schemas.errors import InputError
from polyrate.schemas.study import Study

# By name: the file in studies/, and the experiment that makes its data.
_EXAMPLES: dict[str, tuple[str, Callable[[experiments.Draw], tuple[experiments.Files, str]]]] = {
    "two-storey": ("two-storey", experiments.two_storey),
    "two-storey-30hz": ("two-storey", partial(experiments.two_storey, camera_rate=30)),
    "truss": ("truss", experiments.truss),
    "four-storey": ("four-storey", experiments.four_storey),
    "beam": ("beam", experiments.beam),
    "archive": ("archive", experiments.archive),
    "frame": ("frame", field_experiments.frame),
    "space-frame": ("space-frame", field_experiments.space_frame),
    "tower": ("tower", field_experiments.tower),
    "bridge": ("bridge", field_experiments.bridge),
    "free-beam": ("free-beam", field_experiments.free_beam),
    "export": ("export", field_experiments.export),
    "yielding": ("yielding", nonlinear_experiments.yielding),
    "crane": ("crane", nonlinear_experiments.crane),
}
_SPELLINGS = {
    "_": "-",
    " ": "-",
    "story": "storey",
    "demo": "two-storey",
    "shear2": "two-storey",
    "frame4": "four-storey",
    "-50hz": "",
}
NAMES = tuple(_EXAMPLES)


@dataclass(frozen=True)
class Example:
    study: Path
    note: str  # where the data came from
    archive: Path | None = None  # the folder of records, where there is more than one


def write_example(name: str, folder: str | Path, seed: int = 0, vary: float = 0.0) -> Example:
    """Writes study.toml and its data. A file that is there already is never changed.

    `seed` draws the noise and any random load. `vary` scatters each true stiffness uniformly
    within that share of its nominal value.
    """
    name, folder = _known(name), Path(folder)
    if not 0 <= vary < 1 or seed < 0:
        raise InputError("An example needs a seed of 0 or more, and `vary` from 0 to below 1.")
    template, experiment = _EXAMPLES[name]
    text = (Path(__file__).parent / f"studies/{template}.toml").read_text(encoding="utf-8")
    text = text.replace(f'name = "{template}"', f'name = "{name}"')
    study = Study.model_validate(tomllib.loads(text))
    with threadpool_limits(1):  # the same bytes, however many threads there are
        tables, note = experiment(experiments.Draw(study, np.random.default_rng(seed), vary))

    heading = textwrap.fill(note, 96, initial_indent="# ", subsequent_indent="# ")
    files = {folder / path: _encode(path, table) for path, table in tables.items()}
    _write_new(files | {folder / "study.toml": f"{heading}\n\n{text}".encode()})
    return Example(folder / "study.toml", note, folder / "records" if name == "archive" else None)


def _known(name: str) -> str:
    spelled = name.strip().casefold()
    for other, ours in _SPELLINGS.items():
        spelled = spelled.replace(other, ours)
    if spelled not in NAMES:
        raise InputError(f"There is no example '{name}'. Choose from: {', '.join(NAMES)}.")
    return spelled


def _encode(path: str, table: Mapping[str, Any] | bytes) -> bytes:
    if isinstance(table, bytes):
        return table
    if path.endswith(".json"):
        return json.dumps(table, indent=2).encode()
    frame = pd.DataFrame(table)
    if path.endswith(".csv"):
        return frame.to_csv(index=False, float_format="%.9g", lineterminator="\n").encode()
    return frame.astype({c: "float32" for c in frame if c != "time"}).to_parquet(index=False)


def _write_new(files: dict[Path, bytes]) -> None:
    """Writes the files that are missing: all of them or none."""
    written = []
    try:
        for path, content in files.items():
            if path.exists() and not (path.is_file() and path.read_bytes() == content):
                raise InputError(
                    f"{path} is there already and differs from the example's, so nothing was "
                    "written. Choose another folder."
                )
        for path, content in files.items():
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("xb") as file:
                    written.append(path)
                    file.write(content)
    except OSError as error:
        for partial_file in written:
            partial_file.unlink(missing_ok=True)
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another folder.") from error
