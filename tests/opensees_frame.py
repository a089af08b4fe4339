"""A four-storey shear frame that yields, simulated with OpenSees."""

import numpy as np

MASS, STIFFNESS = np.full(4, 1e5), np.array([1.6e8, 1.4e8, 1.2e8, 0.9e8])
LIMITS, HARDENING, ALPHA, BETA = np.array([0.010, 0.011, 0.014, 0.016]), 0.05, 0.4, 6e-4


def respond(ops, material, ground, dt, stiffness=STIFFNESS):
    """Displacements, absolute accelerations and storey shears, each by step and floor."""
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for i, (m, k, limit) in enumerate(zip(MASS, stiffness, LIMITS, strict=True), 1):
        ops.node(i, 0.0, "-mass", m)
        if material == "Steel01":
            ops.uniaxialMaterial(material, i, k * limit, k, HARDENING)
        else:
            exponent = 2.0
            half = 0.5 / limit**exponent
            ops.uniaxialMaterial(
                material, i, HARDENING, k, exponent, half, half, 1.0, 0.0, 0.0, 0.0
            )
        ops.element("zeroLength", i, i - 1, i, "-mat", i, "-dir", 1, "-doRayleigh", 1)
    ops.rayleigh(ALPHA, 0.0, BETA, 0.0)
    ops.timeSeries("Path", 1, "-dt", dt, "-values", *ground)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.system("FullGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-10, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    history, floors = np.zeros((3, len(ground), 4)), range(1, 5)
    for step in range(1, len(ground)):
        assert ops.analyze(1, dt) == 0
        history[0, step] = [ops.nodeDisp(i, 1) for i in floors]
        history[1, step] = [ops.nodeAccel(i, 1) + ground[step] for i in floors]
        history[2, step] = [ops.eleResponse(i, "material", 1, "stress")[0] for i in floors]
    ops.wipe()
    return history
