"""Exports an OpenSeesPy model's matrices for a study of type "matrices". Copy and adapt it."""

from pathlib import Path

import numpy as np
import openseespy.opensees as ops
from scipy import sparse

AXES = {3: ["x", "y", "rz"], 6: ["x", "y", "z", "rx", "ry", "rz"]}


def matrix(mass, stiffness):
    """mass * M + stiffness * K of the model as it stands, without its fixed DOFs."""
    ops.wipeAnalysis()
    ops.system("FullGeneral")
    ops.numberer("Plain")
    ops.constraints("Transformation")
    ops.algorithm("Linear")
    ops.integrator("GimmeMCK", mass, 0.0, stiffness)
    ops.analysis("Transient")
    ops.analyze(1, 0.0)  # it may warn of a singular mass, which does no harm
    size = ops.systemSize()
    return sparse.csr_array(np.reshape(ops.printA("-ret"), (size, size)))


def export(build, groups, folder):
    """`build(**factors)` defines the model, with each group's stiffness times its factor.

    Writes mass.npz, a file for each group, and rest.npz if any stiffness is in no group. Returns
    the labels for `dofs`.
    """
    ones, terms = dict.fromkeys(groups, 1.0), {}
    build(**ones)
    terms["mass"], whole = matrix(1.0, 0.0), matrix(0.0, 1.0)
    labels = {}
    for node in ops.getNodeTags():
        rows = ops.nodeDOFs(node)
        for row, axis in zip(rows, AXES[len(rows)], strict=True):
            labels.setdefault(row, f"{node}_{axis}")
    for group in groups:
        build(**ones | {group: 2.0})
        terms[group] = matrix(0.0, 1.0) - whole
    terms["rest"] = whole - sum(terms[group] for group in groups)
    scale = sparse.diags_array(whole.diagonal() ** -0.5)
    for name, term in terms.items():
        if name != "mass":  # what is left where the differences cancel is rounding
            term = term.multiply(abs(scale @ term @ scale) > 1e-13).tocsr()
        if term.count_nonzero():
            sparse.save_npz(Path(folder, f"{name}.npz"), term)
    return [labels[row] for row in range(whole.shape[0])]
