import numpy as np
import pytest
from scipy import io, sparse

from polyrate.readers.matrices import read_matrix
from polyrate.schemas.errors import InputError

K = np.array([[3.0, -1.0, 0.0], [-1.0, 2.0, -0.5], [0.0, -0.5, 0.5]])
WRITERS = {
    "dense.npz": lambda path, matrix: np.savez(path, K=matrix),
    "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.csr_array(matrix)),
    "dense.npy": np.save,
    "dense.mat": lambda path, matrix: io.savemat(path, {"K": matrix, "n": 3}),
    "sparse.mat": lambda path, matrix: io.savemat(path, {"K": sparse.csc_array(matrix)}),
    "dense.mtx": io.mmwrite,
    "sparse.mtx": lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_is_read_and_its_faults_are_named(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, K)
    np.testing.assert_array_equal(read_matrix(path).matrix.toarray(), K)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=name):
        read_matrix(path)
    for matrix, words in ((K[:2], "square"), (K * np.nan, "finite")):
        WRITERS[name](path, matrix)
        with pytest.raises(InputError, match=words):
            read_matrix(path)


def test_one_of_several_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "m.npz", mass=np.eye(3), stiffness=K)
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.npz", "stiffness").matrix.toarray(), K)
    with pytest.raises(InputError, match="mass, stiffness"):
        read_matrix(tmp_path / "m.npz")
    with pytest.raises(InputError, match="Did you mean 'stiffness'"):
        read_matrix(tmp_path / "m.npz", "stifness")


def test_matrix_market_as_fortran_and_windows_write_it(tmp_path):
    path, head = tmp_path / "k.txt", "%%MatrixMarket matrix coordinate real symmetric\r\n% Made\r\n"
    path.write_text(head + "2 2 2\r\n1 1 1.5D+03\r\n2 1 -2", encoding="utf-8-sig", newline="")
    np.testing.assert_array_equal(read_matrix(path).matrix.toarray(), [[1500, -2], [-2, 0]])
    path.write_text(head + "1 1 1\n1 1 1,5\n")
    with pytest.raises(InputError, match="'1,5' is not"):
        read_matrix(path)


def test_a_huge_matrix_is_refused_before_it_is_made_dense(tmp_path):
    path = tmp_path / "k.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n9000000 9000000 1\n1 1 1.0\n")
    with pytest.raises(InputError, match="over the limit"):
        read_matrix(path)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "k.npz", K=np.array([Touch(tmp_path / "touched")], dtype=object))
    with pytest.raises(InputError, match=r"k\.npz"):
        read_matrix(tmp_path / "k.npz")
    assert not (tmp_path / "touched").exists()


def test_matrix_market_that_lists_both_triangles_of_a_symmetric_matrix(tmp_path):
    path, head = tmp_path / "k.mtx", "%%MatrixMarket matrix coordinate real symmetric\n"
    path.write_text(head + "2 2 4\n1 1 5\n1 2 -2\n2 1 -2\n2 2 3\n")
    np.testing.assert_array_equal(read_matrix(path).matrix.toarray(), [[5, -2], [-2, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "7,1, 7,1, 5.0e+00\n12,6, 7,1, -2.0e+00\n12,6, 12,6, 3.0e+00\n",
        "** upper\r\n12,6,12,6,3\r\n7,1,12,6,-2.D0\r\n7,1,7,1,5",
        "7,1, 7,1, 5\n12,6, 7,1, -2\n7,1, 12,6, -2\n12,6, 12,6, 3\n\n",
    ],
    ids=["lower", "upper", "square"],
)
def test_abaqus_text_in_each_of_its_forms(tmp_path, text):
    (tmp_path / "job_STIF2.mtx").write_text(text, newline="")
    found = read_matrix(tmp_path / "job_STIF2.mtx")
    np.testing.assert_array_equal(found.matrix.toarray(), [[5, -2], [-2, 3]])
    assert found.rows == [(7, 1), (12, 6)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,1, 1,1, 5\n2,1, 1,1\n", "line 2: this is not 4 whole numbers and a value"),
        ("1,1, 1,1, 5\n2,1, 1,1, 1,5\n", "line 2"),
        ("1,1, 1,1, 5\n\n1,11, 1,11, 5\n", "line 3.*DOFs from 1 to 6"),
        ("1 1 1e999\n", "line 1.*finite"),
        ("2.5 -1.5\n-1.5 2.5\n", "Matrix Market; or from Abaqus"),
    ],
)
def test_faulty_abaqus_text_is_refused_with_its_line(tmp_path, text, words):
    (tmp_path / "k.mtx").write_text(text)
    with pytest.raises(InputError, match=f"k.mtx.*{words}"):
        read_matrix(tmp_path / "k.mtx")
