"""Made-up results in a run's file layout, for pages of any size without running a filter."""

import numpy as np
import pandas as pd

from polyrate.schemas.study import Study
from polyrate.schemas.summary import ParameterResult, SensorResult, Summary
from polyrate.structures.build import build_structure


def frame_study(storeys=2, sensors=None, **more):
    structure = {"type": "shear_frame", "mass": [10] * storeys, "stiffness": [1e4] * storeys}
    sensors = sensors or {"acc": {"type": "acceleration", "at": 1}}
    return Study.model_validate(
        {"name": "frame", "structure": structure, "sensors": sensors} | more
    )


def write_results(study, out, steps=1000, row_group=400, dofs=None, parameters=None, **summary):
    """Sine waves at 100 Hz; sensors other than accelerometers have every fifth sample."""
    members = []
    if dofs is None:
        structure = build_structure(study.structure)
        dofs, members = structure.dofs, list(structure.strains)
        parameters = dict(zip(structure.names, structure.start, strict=True))
    time = np.arange(steps) / 100
    wave = 1e-3 * np.sin(7 * time)
    states = {"time": time} | {f"strain_{m}": wave / (9 + i) for i, m in enumerate(members)}
    for i, dof in enumerate(dofs, 1):
        states |= {f"{q}_{dof}": i * wave for q in "uva"}
        states |= {f"{q}_{dof}_sd": np.full(steps, 1e-5) for q in "uv"}
    history = {"time": time}
    for name, value in parameters.items():
        history |= {name: value * (1 + wave), f"{name}_sd": value * 0.01 / np.sqrt(1 + time)}
    readings = []
    for name, sensor in study.sensors.items():
        rows = pd.DataFrame({"sensor": name, "time": time, "measured": 1.1 * wave})
        rows = rows.assign(estimated=wave, innovation=0.0)
        rows["use"] = "held_out" if sensor.holdout else "used"
        readings.append(rows[:: 1 if sensor.type == "acceleration" else 5])
    tables = {
        "states": pd.DataFrame(states),
        "parameters": pd.DataFrame(history),
        "sensors": pd.concat(readings).sort_values("time", kind="stable"),
    }
    for name, table in tables.items():
        table.to_parquet(out / f"{name}.parquet", index=False, row_group_size=row_group)
    found = {
        "verdict": "good",
        "steps": steps,
        "frequencies_hz": [1.25, 3.5],
        "parameters": {
            name: ParameterResult(value=value, sd=0.005 * value, identified=True, start=0.8 * value)
            for name, value in parameters.items()
        },
        "sensors": {name: SensorResult(samples=steps, noise=1e-4) for name in study.sensors},
    }
    return Summary(**(found | summary))
