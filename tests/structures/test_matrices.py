"""Exported matrices give the structure that they were exported from, or a refusal."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import tomli_w
from scipy import io, linalg, sparse
from specimens import beam, exact_omega, truss
from specimens import built as subdivided

from polyrate.analysis.model.build import study_structure
from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError
from polyrate.structures.elements import Elements, dense

RAYLEIGH = {"ratio": 0.02, "modes": [1, 2]}
NODES = {"A": [0, 0], "B": [3.1, 0], "C": [6.7, 0.2], "D": [1.4, 2.3], "E": [4.9, 2.1]}
BRIDGE = truss(NODES, {"A": "xy", "C": "y"}, "AB BC AD DB BE EC DE", 2.1e7 / 3, 7.3)
FRAME = {"type": "shear_frame", "mass": [3, 2], "stiffness": [900, 700], "dashpots": [5, 4]}
WRITERS = {
    "dense.npz": lambda path, matrix: np.savez(path, matrix),
    "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.csr_array(matrix)),
    "sparse.mat": lambda path, matrix: io.savemat(path, {"A": sparse.csc_array(matrix)}),
    "full.mtx": lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix)),
    "six.mtx": lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix), precision=6),
    "single.npz": lambda path, matrix: np.savez(path, np.float32(matrix)),
}
ROUNDED = ["six.mtx", "single.npz"]
FORMS = ["dense.npz", "sparse.npz", "full.mtx", *ROUNDED]  # .mat is slow to read
TABLES = {
    "frame": FRAME,
    "truss": BRIDGE,
    "beam": beam(3, length=1.7, EI=500 / 3),
    "elements": beam(6, length=1.7, EI=[500 / 3] * 6),
}


def built(table):
    """Without a beam's polynomials, as a program with cubic elements would have it."""
    own = subdivided({key: value for key, value in table.items() if key != "rayleigh"})
    if own.dof_rows is None:
        return subdivided(table)
    n, springs = len(own.dofs), own.springs
    rows = dense(springs.rows)[:, :n].reshape(len(own.members), -1, n)
    # Two rows for each element, as it has two ways to bend.
    rows = np.vstack([(s[:2, None] * v[:2]) for _, s, v in map(thin_svd, rows)])
    owners = springs.owners.reshape(len(own.members), -1)[:, :2].ravel()
    parts = {"springs": Elements(rows, owners), "dashpots": Elements.none(n), "dof_rows": None}
    own = replace(own, mass=dense(own.mass)[:n, :n], **parts)
    if "rayleigh" not in table:
        return own
    first, second = own.modes(own.start)[0][:2]
    start = np.r_[own.start, 0.04 * np.array([first * second, 1]) / (first + second)]
    return replace(own, names=[*own.names, "alpha", "beta"], start=start)


def thin_svd(rows):
    return np.linalg.svd(rows, full_matrices=False)


@pytest.fixture
def imported(tmp_path):
    def load(mass, stiffness, damping=None, form="dense.npz", **keys):
        def saved(name, matrix):
            WRITERS[form](tmp_path / f"{name}-{form}", np.array(matrix, float))
            return f"{name}-{form}"

        table = {"type": "matrices", "mass": saved("mass", mass)} | keys
        for kind, terms in (("stiffness", stiffness), ("damping", damping or {})):
            table[kind] = {name: saved(name, term) for name, term in terms.items()}
        sensors = {"any": {"type": "acceleration", "at": 1}}
        text = tomli_w.dumps({"name": "test", "structure": table, "sensors": sensors})
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return study_structure(load_study(tmp_path / "study.toml"))

    return load


def exported(structure):
    """The mass, and a stiffness or damping term per parameter."""
    stiffness, damping = {}, {}
    for name, values in zip(structure.names, np.diag(structure.start), strict=True):
        if structure.stiffness(values).any():
            stiffness[name] = structure.stiffness(values)
        elif name not in ("alpha", "beta"):
            damping[name] = structure.damping(values)
    return structure.mass, stiffness, damping


def assert_alike(actual, expected, tolerance):
    size = np.sqrt(np.diag(expected))
    assert np.abs((actual - expected) / np.outer(size, size)).max() < tolerance


@pytest.mark.parametrize(("name", "form"), [*product(TABLES, FORMS), ("beam", "sparse.mat")])
def test_an_export_equals_the_built_in_structure(imported, name, form):
    own = built(TABLES[name] | {"rayleigh": RAYLEIGH})
    other = imported(*exported(own), form, dofs=own.dofs, rayleigh=RAYLEIGH)
    assert (other.dofs, other.names) == (own.dofs, own.names)
    assert len(other.springs.rows) == len(own.springs.rows)
    tolerance = 1e-4 if form in ROUNDED else 1e-11
    factors = np.random.default_rng(0).uniform(0.5, 2, len(own.names))
    ours, theirs = factors * own.start, factors * other.start
    assert other.frequencies(theirs) == pytest.approx(own.frequencies(ours), rel=tolerance)
    assert_alike(other.stiffness(theirs), own.stiffness(ours), tolerance)
    assert_alike(other.damping(theirs), own.damping(ours), tolerance)


def test_the_ground_carries_the_listed_dofs(imported):
    own = built(BRIDGE)
    other = imported(*exported(own), dofs=own.dofs, ground=["*_y"])
    assert other.ground["x"].force == pytest.approx(own.ground["y"].force)
    assert other.ground["x"].base.tolist() == own.ground["y"].base.tolist()


def test_a_fine_mesh_in_full_precision_is_no_mechanism(imported):
    structure = imported(*exported(built(beam(300))))
    omega = structure.modes(structure.start)[0][:3]
    assert omega == pytest.approx(exact_omega("cantilever", [1, 2, 3]), rel=1e-4)


@pytest.mark.parametrize(
    ("rigidity", "form"), [(210.0, "full.mtx"), (12345.0, "full.mtx"), (1.75476e7, "dense.npz")]
)
@pytest.mark.parametrize("length", [4.0, 32.0])
def test_short_exact_numbers_are_not_taken_for_rounded_ones(imported, length, rigidity, form):
    own = built(beam(32, length=length, EI=rigidity))
    other = imported(*exported(own), form)
    assert other.frequencies(other.start) == pytest.approx(own.frequencies(own.start), rel=1e-7)


@pytest.mark.parametrize(("form", "elements"), [("six.mtx", 20), ("single.npz", 90)])
def test_a_fine_mesh_whose_low_modes_are_lost_in_rounding_is_refused(imported, form, elements):
    with pytest.raises(InputError, match="with all digits"):
        imported(*exported(built(beam(elements, length=1.7, EI=500 / 3))), form)


def test_six_digits_give_a_beams_first_frequency_or_a_refusal(imported):
    rng, errors = np.random.default_rng(0), []
    for elements in range(4, 34, 2):
        own = built(beam(elements, length=rng.uniform(1, 3), EI=rng.uniform(100, 1000)))
        with suppress(InputError):
            other = imported(*exported(own), "six.mtx")
            errors.append(other.frequencies(other.start)[0] / own.frequencies(own.start)[0] - 1)
    assert len(errors) >= 4
    assert np.abs(errors).max() < 0.1


@pytest.mark.parametrize("form", ["full.mtx", *ROUNDED])
@pytest.mark.parametrize("missing", ["EA_AD", "EA_DB", "EA_BE", "EA_DE"])
@pytest.mark.parametrize("summed", [True, False])
def test_rounding_does_not_hide_a_mechanism(imported, form, missing, summed):
    own = built(BRIDGE)
    mass, terms, _ = exported(own)
    del terms[missing]
    terms = {"all": sum(terms.values())} if summed else terms
    with pytest.raises(InputError, match=r"mechanism, in which [BDE]_[xy]"):
        imported(mass, terms, form=form, dofs=own.dofs)


@pytest.mark.parametrize("link", [1e6, 1e9, 1e12])
def test_a_rigid_link_is_not_taken_for_rounding(imported, link):
    structure = imported(np.eye(2), {"k": [[link + 2, -link], [-link, link]]})
    assert structure.modes(structure.start)[0][0] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("mass", "stiffness", "message"),
    [
        (np.zeros((2, 2)), {"k": np.eye(2)}, "no mass moves with 1, 2"),
        (np.diag([1, -1]), {"k": np.eye(2)}, "mass is negative at 2"),
        ([[1, 2], [2, 1]], {"k": np.eye(2)}, "mass gives negative energy"),
        (np.eye(200), {"k": np.eye(200) - 0.01}, "stiffness.k gives negative energy"),
        (np.eye(2), {"k": np.diag([0, 1])}, "mechanism, in which 1 can move"),
        (np.eye(2), {"k": [[2, -1], [0, 2]]}, "stiffness.k is not symmetric"),
        (np.eye(2), {"k": np.eye(3)}, "stiffness.k has shape"),
        (np.eye(2), {"k": np.eye(2), "p": -np.eye(2)}, "stiffness.p gives negative energy"),
        (np.eye(2), {"k": np.eye(2), "p": np.zeros((2, 2))}, "stiffness.p is all zeros"),
        (np.eye(2), {"alpha": np.eye(2)}, "'alpha' and 'beta' are Rayleigh's"),
    ],
)
def test_a_bad_export_is_refused_by_name(imported, mass, stiffness, message):
    with pytest.raises(InputError, match=message):
        imported(mass, stiffness)


def test_massless_dofs_are_condensed(imported):
    own = built(beam(3, length=1.7, EI=500 / 3))
    stiffness, mass = own.stiffness(own.start), np.diag([2.0, 0, 2, 0, 1, 0])
    condensed = np.linalg.inv(np.linalg.inv(stiffness)[::2, ::2])
    structure = imported(mass, {"k": stiffness})
    exact = np.sqrt(linalg.eigvalsh(condensed, mass[::2, ::2]))
    assert structure.modes(structure.start)[0] == pytest.approx(exact, rel=1e-9)


def test_each_direction_of_the_ground_moves_its_own_dofs(imported):
    own = built(BRIDGE)
    other = imported(*exported(own), dofs=own.dofs, ground=["*_x", "*_y"])
    for axis in "xy":
        assert other.ground[axis].force == pytest.approx(own.ground[axis].force)
    assert next(iter(other.ground.values())).base.all()  # with no direction, as it always was


def test_a_free_export_rests_on_its_springs(imported):
    free = {"k": [[300.0, -300], [-300, 300]]}
    structure = imported(np.eye(2), free, springs={"pad": {"at": 1, "k": 200.0}})
    assert structure.modes(structure.start)[0] ** 2 == pytest.approx(
        400 + np.sqrt(1e5) * np.r_[-1, 1]
    )
    with pytest.raises(InputError, match=r"mechanism.*`springs`"):
        imported(np.eye(2), free)


def test_abaqus_files_line_up_by_node_and_lose_their_supports(tmp_path):
    """The mass lists only what has mass, and a term only what it touches."""
    (tmp_path / "m.mtx").write_text("1,1, 1,1, 9\n30,1, 30,1, 2\n")
    (tmp_path / "a.mtx").write_text("1,1, 1,1, 1e36\n4,1, 1,1, -600\n4,1, 4,1, 600\n")
    (tmp_path / "b.mtx").write_text("4,1, 4,1, 300\n30,1, 4,1, -300\n30,1, 30,1, 300\n")
    table = {"type": "matrices", "mass": "m.mtx", "stiffness": {"a": "a.mtx", "b": "b.mtx"}}
    sensors = {"any": {"type": "acceleration", "at": "30_x"}}
    (tmp_path / "study.toml").write_text(tomli_w.dumps({"structure": table, "sensors": sensors}))
    structure = study_structure(load_study(tmp_path / "study.toml"))
    assert structure.dofs == ["4_x", "30_x"]
    assert structure.modes(structure.start)[0] == pytest.approx([10.0])
