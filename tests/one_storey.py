"""A one-storey study around whatever files a test of ingestion writes."""

import numpy as np
import pytest

from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.tasks.ingest import ingest

FRAME = '[structure]\ntype = "shear_frame"\nmass = [1.0]\nstiffness = [100.0]\n'
VALUES = np.array([0.5, -1.25, 2.0, 0.125, -0.75, 3.5, -2.25, 1.0])
TIMES = np.arange(8) / 100


def table(header="time,acc", times=TIMES, values=VALUES, row="{},{}"):
    rows = [row.format(time, value) for time, value in zip(times, values, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def study_in(folder, more="", **sensors):
    """Each sensor is given as its keys; it is an accelerometer unless they say otherwise."""
    text = FRAME + more + "\n[sensors]\n"
    for name, keys in (sensors or {"acc": ""}).items():
        kind = "" if "type =" in keys else 'type = "acceleration"'
        text += f"{name} = {{ {', '.join(filter(None, ['at = 1', kind, keys]))} }}\n"
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return load_study(folder / "study.toml")


def read(folder, files=None, more="", **sensors):
    """The record in `folder`, after writing `files`: a text, or texts and bytes by name."""
    for name, content in ({"a.csv": files} if isinstance(files, str) else files or {}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ingest(study_in(folder, more, **sensors), folder)


def refusal(*args, **keys):
    with pytest.raises(InputError) as caught:
        read(*args, **keys)
    return str(caught.value)


def all_files(keys):
    return f'[files."*"]\n{keys}\n'


def assert_channel(channel, times=TIMES, values=VALUES):
    np.testing.assert_allclose(channel.time, times, rtol=0, atol=1e-9)
    np.testing.assert_allclose(channel.values, values, rtol=1e-12, atol=1e-15)
