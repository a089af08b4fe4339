"""The simulated experiments behind the examples of frames, bridges and exports."""

from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import signal, sparse

from polyrate.data import motions
from polyrate.data.experiments import PARAMETERS, STATES, Draw, Files, Table, true_values
from polyrate.data.response import Response, superposed
from polyrate.schemas.exported import Exported
from polyrate.schemas.structure import Beam, Frame, Rayleigh
from polyrate.structures.build import build_structure
from polyrate.structures.elements import dense
from polyrate.structures.sensors import loads
from polyrate.structures.structure import Structure

FINER = 4  # simulated steps to a sample
RAYLEIGH = Rayleigh(ratio=0.015, modes=(1, 3))


def _true(draw: Draw, structure: Structure, factors: dict[str, float]) -> Structure:
    """With these parameters times their factors, scattered."""
    drawn = dict(zip(factors, draw.scattered(list(factors.values())), strict=True))
    return replace(structure, start=structure.start * [drawn.get(n, 1.0) for n in structure.names])


def _driven(draw: Draw, structure: Structure, rate: int, series: list[np.ndarray]) -> Response:
    """By the study's own loads, each with its series at FINER times the rate."""
    each = [x for n, spec in draw.study.inputs.items() for x in loads(structure, n, spec).values()]
    forces, base = (np.transpose(series) @ [getattr(x, k) for x in each] for k in ("force", "base"))
    return superposed(structure, FINER * rate, forces, base)


def _files(
    draw: Draw, response: Response, dofs: list[str], slower: int, **inputs: np.ndarray
) -> Files:
    """Accelerometers and `inputs` pass an anti-aliasing filter. The other sensors are `slower`."""
    fast, slow = {"time": response.time[::FINER]}, {"time": response.time[:: FINER * slower]}
    for name, sensor in draw.study.sensors.items():
        if sensor.type == "acceleration":
            inputs[name] = response.read(sensor)
        else:
            slow[name] = draw.noisy(response.read(sensor)[:: FINER * slower], 0.03)
    fast |= {
        name: draw.noisy(signal.resample_poly(x, 1, FINER), 0.02) for name, x in inputs.items()
    }
    outputs = {f"out_{name}": response.read(output) for name, output in draw.study.outputs.items()}
    return {
        "accelerometers.parquet": fast,
        **({"slow.parquet": slow} if len(slow) > 1 else {}),
        STATES: {name: x[::FINER] for name, x in (response.states(dofs) | outputs).items()},
        PARAMETERS: true_values(response.structure),
    }


def _in_an_earthquake(draw: Draw, structure: Structure, dofs: list[str]) -> Files:
    grounds = {
        name: motions.resampled(motions.synthetic(draw.rng, peak=1.5), 100 * FINER)
        for name in draw.study.inputs
    }
    return _files(draw, _driven(draw, structure, 100, list(grounds.values())), dofs, 4, **grounds)


def frame(draw: Draw) -> tuple[Files, str]:
    factors = {"EI_lower": 1.25, "EI_upper": 0.8, "EI_beam": 1.15}
    structure = _true(draw, draw.structure(rayleigh=RAYLEIGH), factors)
    files = _in_an_earthquake(draw, structure, ["B1_x", "B2_x", "B3_x"])
    return files, "The data is simulated, for a steel frame in a synthetic earthquake."


def space_frame(draw: Draw) -> tuple[Files, str]:
    factors = {"EIy_column": 1.2, "EIz_column": 0.8, "EI_beam": 1.1}
    structure = _true(draw, draw.structure(rayleigh=RAYLEIGH), factors)
    files = _in_an_earthquake(draw, structure, ["C1_x", "C1_y", "C2_x", "C2_y", "C2_rz"])
    return files, "The data is simulated, for an eccentric building in a synthetic earthquake."


def tower(draw: Draw) -> tuple[Files, str]:
    structure = _true(draw, draw.structure(modal_damping=0.01), {"EI_tube": 0.85, "k_soil": 1.4})
    gusts = draw.rng.standard_normal(300 * 25 * FINER)
    thrust = 1e6 * signal.lfilter(*signal.butter(1, 0.05, fs=25 * FINER), gusts)
    files = _files(draw, _driven(draw, structure, 25, [thrust]), ["top_x", "shaft.2_x"], 5)
    return files, "The data is simulated, for a tower with a gusting thrust on its top."


def free_beam(draw: Draw) -> tuple[Files, str]:
    factors = {"EI": 1.2, "k_left": 0.7, "k_right": 1.3}
    structure = _true(draw, draw.structure(rayleigh=RAYLEIGH), factors)
    phase = (np.arange(2 * 2000 * FINER) / (2000 * FINER) - 0.1) / 0.003
    hammer = 200 * np.sin(np.pi * phase.clip(0, 1)) ** 2
    response = _driven(draw, structure, 2000, [hammer])
    files = _files(draw, response, ["0_y", "4_y", "8_y"], 10, hammer=hammer)
    return files, "The data is simulated, for a hammer test of a free beam on two pads."


def bridge(draw: Draw) -> tuple[Files, str]:
    spec, rate = draw.study.structure, 100 * FINER
    assert isinstance(spec, Beam)
    structure = _true(draw, draw.structure(rayleigh=RAYLEIGH), {"EI": 1.2})
    time = np.arange(40 * rate) / rate
    forces, band = np.zeros((len(time), structure.size)), signal.butter(2, [1, 14], "band", fs=rate)
    for arrival in (2.0, 12.0, 21.0, 31.0):
        speed, weight = draw.rng.uniform(12, 24), draw.rng.uniform(1e5, 3.5e5)
        for behind, share in ((0.0, 0.3), (4.5, 0.7)):
            bounce = signal.lfilter(*band, draw.rng.standard_normal(len(time)))
            axle = share * weight * (1 + 0.1 * bounce / bounce.std())
            place = (speed * (time - arrival) - behind) * spec.elements / spec.length
            for e, element in enumerate(structure.members.values()):
                on = np.floor(place) == e
                forces[on] -= axle[on, None] * element.rows(element.motion("y", place[on] - e))
    files = _files(draw, superposed(structure, rate, forces), ["3_y", "5_y", "8_y"], 5)
    strains = cast(Table, files["slow.parquet"])
    for name in strains.keys() - {"time"}:
        warming = np.sin(np.linspace(0, 1.5, len(time) // (5 * FINER)) + draw.rng.uniform(0, 6))
        strains[name] += 2e-5 * warming
    return files, "The data is simulated: four lorries cross a span, and the gauges drift."


def export(draw: Draw) -> tuple[Files, str]:
    files = _exported_frame()
    rows = [(node, dof) for node in _mesh()[0] if node > 100 for dof in (1, 2, 6)]
    structure = build_structure(
        draw.study.built_in.model_copy(update={"rayleigh": RAYLEIGH}),
        lambda source: Exported(files[str(source)], rows=rows),
    )
    structure = _true(draw, structure, {"columns": 0.8, "beams": 1.2})
    written: Files = {}
    for name, matrix in files.items():
        lower = sparse.tril(matrix, format="coo")
        entries = zip(lower.row, lower.col, lower.data, strict=True)
        lines = ("{},{}, {},{}, {:.15e}\n".format(*rows[i], *rows[j], x) for i, j, x in entries)
        written[name] = "".join(lines).encode()
    return written | _in_an_earthquake(draw, structure, ["102_x", "202_x", "302_x"]), (
        "The data is simulated, for a frame in a synthetic earthquake. The matrices are polyrate's "
        "own, with lumped mass, in the text form that Abaqus writes."
    )


def _mesh() -> tuple[dict[int, list[float]], dict[str, dict]]:
    """Three storeys and two bays, with each member in three. Joint 201 is on floor 2, line 1."""
    nodes = {100 * f + n: [6.0 * (n - 1), 3.6 * f] for f in range(4) for n in (1, 2, 3)}
    ends = [(joint, joint + 100, "columns") for joint in nodes if joint < 300]
    ends += [(joint, joint + 1, "beams") for joint in nodes if joint > 100 and joint % 100 < 3]
    members = {}
    for number, (first, last, section) in enumerate(ends):
        inner = [1001 + 2 * number, 1002 + 2 * number]
        nodes |= dict(
            zip(inner, np.linspace(nodes[first], nodes[last], 4)[1:3].tolist(), strict=True)
        )
        for a, b in pairwise([first, *inner, last]):
            members[f"{a}-{b}"] = {"nodes": [a, b], "section": section}
    return nodes, members


def _exported_frame() -> dict[str, sparse.csr_array]:
    nodes, members = _mesh()
    sections = {"columns": {"EA": 3e9, "EI": 7e7}, "beams": {"EA": 3e9, "EI": 9e7}}
    # The floors' mass lies on the nodes of their beams.
    masses = {
        str(node): 4000.0 if y % 3.6 < 0.1 or y % 3.6 > 3.5 else 150.0
        for node, (_, y) in nodes.items()
    }
    table = {"type": "frame", "sections": sections, "members": members, "added_mass": masses}
    table |= {"nodes": {str(node): place for node, place in nodes.items()}}
    frame = build_structure(
        Frame.model_validate(table | {"supports": dict.fromkeys("123", "fixed")})
    )
    terms = {
        f"{name}.mtx": frame.stiffness(frame.start * np.char.startswith(frame.names, prefix))
        for name, prefix in (("axial", "EA_"), ("columns", "EI_columns"), ("beams", "EI_beams"))
    }
    nodal = slice(3 * (len(nodes) - 3))
    return {
        name: sparse.csr_array(dense(matrix)[nodal, nodal].round(3))
        for name, matrix in ({"mass.mtx": frame.mass} | terms).items()
    }
