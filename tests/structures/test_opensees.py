"""Frames, springs and the manual's export recipe, against OpenSees."""

import runpy
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from polyrate.analysis.model.build import study_structure
from polyrate.data.examples import write_example
from polyrate.readers.study import load_study
from polyrate.structures.members import local_axes
from polyrate.structures.sensors import weighted

try:
    import openseespy.opensees as ops
except (ImportError, RuntimeError):
    pytest.skip("OpenSeesPy, or the BLAS that it needs, is absent", allow_module_level=True)


def define(spec, cuts, lumped=False, **factors):
    """A study's frame in OpenSees, with `cuts` elements to a member. Returns the nodes' tags."""
    space = len(next(iter(spec.nodes.values()))) == 3
    axes = ["x", "y", "z", "rx", "ry", "rz"] if space else ["x", "y", "rz"]
    ops.wipe()
    ops.model("basic", "-ndm", 2 + space, "-ndf", len(axes))
    tags, elements = {}, iter(range(1, 10**6))

    def node(name, place):
        tags[name] = len(tags) + 1
        ops.node(tags[name], *map(float, place))
        return tags[name]

    for name, place in spec.nodes.items():
        node(name, place)
        masses = [spec.added_mass.get(name if len(a) == 1 else f"{name}_{a}", 0.0) for a in axes]
        ops.mass(tags[name], *masses)
    for name, kind in spec.supports.items():
        ops.fix(tags[name], *(int(kind == "fixed" or len(axis) == 1) for axis in axes))
    for name, spring in spec.springs.items():
        end, axis = spring.at[0].split("_")
        ops.fix(node(name, spec.nodes[end]), *[1] * len(axes))
        ops.uniaxialMaterial("Elastic", tags[name], spring.k)
        way = ["-mat", tags[name], "-dir", axes.index(axis) + 1]
        ops.element("zeroLength", next(elements), tags[name], tags[end], *way)

    for turn, (name, member) in enumerate(spec.members.items(), 1):
        start, end = (np.array(spec.nodes[n], float) for n in member.nodes)
        ops.geomTransf("Linear", turn, *(local_axes(end - start)[2] if space else []))
        inner = [node(f"{name}/{i}", start + (end - start) * i / cuts) for i in range(1, cuts)]
        chain = [tags[member.nodes[0]], *inner, tags[member.nodes[1]]]
        for side, place in ((0, start), (-1, end)):
            if member.nodes[side] in member.releases:
                hinge = node(f"{name}/hinge{side}", place)
                ops.equalDOF(chain[side], hinge, 1, 2)
                chain[side] = hinge
        section, factor = spec.sections[member.section], factors.get(member.section, 1.0)
        for i, ends in enumerate(pairwise(chain)):

            def at(values, power=1, share=(i + 0.5) / cuts):
                return np.interp(share, [0, 1], np.power(values, 1 / power)[[0, -1]]) ** power

            bends = [factor * at(x or section.EI, 3) for x in (section.EIy, section.EIz)]
            # OpenSees takes J for the polar moment too, so G carries the rigidity.
            own = [at(section.GJ) / sum(bends), sum(bends), *bends] if space else bends[1:]
            mass = ["-mass", at(section.mass_per_length)] + ["-cMass"] * (not lumped)
            ops.element(
                "elasticBeamColumn", next(elements), *ends, at(section.EA), 1.0, *own, turn, *mass
            )
    for globs in spec.rigid_floors.values():
        ops.rigidDiaphragm(3, *(tags[name] for name in spec.nodes if name[1] == globs[0][1]))
    ops.constraints("Transformation")
    return tags


def example(name, folder):
    return load_study(write_example(name, folder).study)


@pytest.mark.parametrize(("name", "cuts"), [("frame", 12), ("space-frame", 12), ("tower", 200)])
def test_frequencies_and_shapes_of_the_examples(tmp_path, name, cuts):
    study = example(name, tmp_path)
    structure, tags = study_structure(study), define(study.structure, cuts)
    omega, shapes = structure.modes(structure.start)
    assert omega[:8] == pytest.approx(np.sqrt(ops.eigen(8)), rel=3e-4)
    nodes = [node for node in study.structure.nodes if node not in study.structure.supports]
    for mode in range(3):
        places = list(product(nodes, enumerate("xy", 1)))
        ours = [
            weighted(structure, {f"{n}_{axis}": 1}) @ shapes[:, mode] for n, (_, axis) in places
        ]
        theirs = np.array([ops.nodeEigenvector(tags[n], mode + 1, k) for n, (k, _) in places])
        theirs *= (ours @ theirs) / (theirs @ theirs)
        assert ours == pytest.approx(theirs, abs=1e-3 * abs(theirs).max())


def test_the_export_recipe_gives_opensees_own_frequencies_at_other_stiffnesses(tmp_path):
    spec, groups = example("frame", tmp_path).structure, ["lower", "upper", "beam"]
    export = runpy.run_path(Path(__file__).parents[2] / "docs/export_opensees.py")["export"]
    dofs = export(lambda **factors: define(spec, 4, lumped=True, **factors), groups, tmp_path)
    stiffness = {name: f"{name}.npz" for name in [*groups, "rest"]}
    table = {"type": "matrices", "mass": "mass.npz", "stiffness": stiffness, "dofs": dofs}
    sensors = {"roof": {"type": "acceleration", "at": "10_x"}}
    (tmp_path / "exported.toml").write_text(tomli_w.dumps({"structure": table, "sensors": sensors}))
    structure = study_structure(load_study(tmp_path / "exported.toml"))

    define(spec, 4, lumped=True, lower=0.6, upper=1.7, beam=1.2)
    omega, shapes = structure.modes(np.array([0.6, 1.7, 1.2, 1.0]))
    assert omega[:8] == pytest.approx(np.sqrt(ops.eigen(8)), rel=1e-7)
    ours = structure.rows(["10_x", "4_x", "5_rz"]) @ shapes[:, 0]
    theirs = np.array([ops.nodeEigenvector(node, 1, k) for node, k in ((10, 1), (4, 1), (5, 3))])
    assert ours / ours[0] == pytest.approx(theirs / theirs[0])
