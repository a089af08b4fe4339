"""A driven Duffing oscillator as a user's own model, and its record simulated with SciPy alone."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from polyrate.readers.study import load_study

TRUE = {"k": 4.0, "cubic": 1.5}
SOURCE = """import numpy as np


def spring(x, p):
    return p.k * x.position + p.cubic * x.position**3


def dynamics(x, p, u):
    return x.speed, u.push - 0.3 * x.speed - spring(x, p)


model = {
    "states": {"position": 0.0, "speed": 0},
    "parameters": {"k": 2.5, "cubic": 1.0},
    "inputs": ["push"],
    "dynamics": dynamics,
    "sensors": {
        "place": lambda x, p, u: x.position,
        "felt": lambda x, p, u: dynamics(x, p, u)[1],
        "force": lambda x, p, u: spring(x, p),
    },
}
"""
SOURCES = {
    "compiled": SOURCE,
    "in Python": SOURCE.replace("0.3 *", 'DAMPING["viscous"] *') + 'DAMPING = {"viscous": 0.3}\n',
}
STUDY = """name = "duffing"
[structure]
type = "python"
model = "duffing.py:model"
[inputs]
shaker = { type = "force", at = "push" }
[sensors]
acc = { type = "acceleration", at = "felt" }
laser = { type = "displacement", at = "place" }
[outputs]
spring = { type = "other", at = "force" }
"""


def study_with(folder, source="compiled", study=STUDY):
    (folder / "duffing.py").write_text(SOURCES.get(source, source))
    (folder / "study.toml").write_text(study)
    return load_study(folder / "study.toml")


def write_record(file, seed=0, steps=800, k=TRUE["k"], change=lambda table: None):
    """At 20 Hz, and the laser at 5 Hz. Gives the true states."""
    rng, time = np.random.default_rng(seed), np.arange(steps) / 20
    push = 1.2 * np.sin(np.outer(time, [1.1, 1.9, 2.6, 3.4]) + rng.uniform(0, 6, 4)).sum(axis=1)

    def rates(t, x):
        return x[1], np.interp(t, time, push) - 0.3 * x[1] - k * x[0] - TRUE["cubic"] * x[0] ** 3

    x = solve_ivp(rates, time[[0, -1]], [0.5, 0], t_eval=time, rtol=1e-8, max_step=0.05).y
    table = pd.DataFrame({"shaker": push, "acc": rates(time, x)[1], "laser": x[0]})
    table += [0.01, 0.03, 0.03] * table.std().to_numpy() * rng.standard_normal(table.shape)
    table.loc[table.index % 4 > 0, "laser"] = np.nan
    table.insert(0, "time", time)
    change(table)
    file.parent.mkdir(exist_ok=True)
    table.to_parquet(file)
    return pd.DataFrame({"time": time, "position": x[0], "speed": x[1], "push": push})
