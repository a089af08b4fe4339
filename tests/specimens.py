"""Small structures, as a study's [structure] table, and the exact modes of uniform beams."""

import numpy as np
from scipy import optimize

from polyrate.analysis.model.build import build_model, study_structure
from polyrate.schemas.study import Study

LENGTH, MASS, EI = 2.0, 3.0, 500.0
ENDS = {
    "cantilever": ("fixed", None),
    "pinned": ("pinned", "pinned"),
    "clamped": ("fixed", "fixed"),
}


def study(table, **tables):
    sensors = {"sensors": {"any": {"type": "acceleration", "at": 1}}}
    return Study.model_validate({"name": "test", "structure": table} | sensors | tables)


def built(table):
    return study_structure(study(table))


def modelled(table, interval, parameters=(), **tables):
    return build_model(
        study(table, estimation={"parameters": list(parameters)}, **tables), interval
    )


def beam(elements, ends="cantilever", **changes):
    supports = {str(n): kind for n, kind in zip((0, elements), ENDS[ends], strict=True) if kind}
    table = {"type": "beam", "length": LENGTH, "elements": elements, "supports": supports}
    return table | {"mass_per_length": MASS, "EI": EI} | changes


def truss(nodes, supports, members, EA=2e6, mass_per_length=0.0, **changes):
    """Nodes have one letter, and a member is named by its two."""
    bar = {"EA": EA, "mass_per_length": mass_per_length}
    members = {name: {"nodes": list(name), **bar} for name in members.split()}
    return {"type": "truss", "nodes": nodes, "supports": supports, "members": members} | changes


def wavenumber(ends, mode):
    if ends == "pinned":
        return mode * np.pi / LENGTH
    sign = 1 if ends == "clamped" else -1
    near = (mode + sign / 2) * np.pi
    root = optimize.brentq(lambda x: np.cos(x) - sign / np.cosh(x), near - 1, near + 1, xtol=1e-14)
    return root / LENGTH


def exact_omega(ends, modes):
    return np.array([wavenumber(ends, mode) for mode in modes]) ** 2 * np.sqrt(EI / MASS)


def exact_shape(ends, mode, x, derivative=0):
    k, turn = wavenumber(ends, mode), derivative * np.pi / 2
    sin, cos = np.sin(k * x + turn), np.cos(k * x + turn)
    if ends == "pinned":
        return k**derivative * sin
    sinh, cosh = np.roll([np.sinh(k * x), np.cosh(k * x)], derivative, axis=0)
    sign, end = (1 if ends == "cantilever" else -1), k * LENGTH
    ratio = (np.cosh(end) + sign * np.cos(end)) / (np.sinh(end) + sign * np.sin(end))
    return k**derivative * (cosh - cos - ratio * (sinh - sin))
