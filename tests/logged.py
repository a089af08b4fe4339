"""The rig's frame as a notebook has it: a dict, and a DataFrame for each logger."""

import numpy as np
import pandas as pd
from rig import STIFFNESS, TIME, band_noise, respond, rig


def logged(seed=0, stiffness=STIFFNESS, seconds=30, noise=0.05):
    """The study, the two loggers' tables, and the true u, v and a."""
    ground = band_noise(np.random.default_rng([seed, 1])) * np.minimum(TIME / 2, 1)
    truth = respond(ground, np.zeros((len(TIME), 3)), stiffness)
    r = rig(seed, ground, truth=truth, noise=noise)
    fast = {name: r.channels[name].values for name in ("ground", "acc_1", "acc_3")}
    camera = r.channels["camera"]
    tables = [
        pd.DataFrame({"time": TIME} | fast),
        pd.DataFrame({"time": camera.time, "camera": camera.values}),
    ]
    r.study["outputs"] = {"drift_2": {"type": "displacement", "at": {"2": 1.0, "1": -1.0}}}
    return r.study, [table[table["time"] <= seconds] for table in tables], truth


def chunks(tables, edges):
    """Each logger's rows between one edge and the next."""
    for start, end in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
        yield [table[(table["time"] > start) & (table["time"] <= end)] for table in tables]


def streamed(online, parts):
    return pd.concat([*map(online.update, parts), online.flush()], ignore_index=True)


def relative_rms(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def codes(result):
    return [finding.code for finding in result.summary.findings]
