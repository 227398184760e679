import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.data import DataOptions, read_table


@pytest.mark.parametrize("row", ["{0},{1}\n", "{1} 1:{0}\n"])
def test_a_shared_file_is_dealt_out_by_usable_rows(tmp_path, load_all, row):
    cells = [(10, 0), ("?", 1), (11, 1), (12, 0), (13, 0)]
    (tmp_path / "all").write_text("\n".join(row.format(*pair) for pair in cells))
    layout, parts = load_all(tmp_path / "all", 3, drop_missing=True)
    dealt = [(features.ravel().tolist(), labels.tolist()) for features, labels in parts]
    assert dealt == [([10, 13], [-1, -1]), ([11], [1]), ([12], [-1])]
    assert "dropped 1 row with missing values" in layout.notes
    assert load_all(tmp_path / "all", 5, drop_missing=True)[1][4][0].shape == (0, 1)


@pytest.mark.slow
def test_an_agent_holds_only_its_share_of_a_large_file(tmp_path, load_all):
    table = np.random.default_rng(0).normal(size=(100_000, 51))
    np.savetxt(tmp_path / "large.csv", table, delimiter=",")
    [(features, targets)] = load_all(tmp_path / "large.csv", classify=False)[1]
    np.testing.assert_array_equal(np.c_[features, targets], table)
    tracemalloc.start()
    read_table(str(tmp_path / "large.csv"), 3, 100, DataOptions(False))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < table.nbytes / 8


def test_imports_stay_light():
    code = (
        "import sys, rgf_mpi.readers.data, rgf_mpi.problems.command, rgf_mpi.problems.user_cost\n"
        "print({'mpi4py', 'scipy', 'networkx', 'pandas', 'charset_normalizer'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60) == "set()\n"


@pytest.mark.parametrize(
    ("name", "shape", "optimum"),
    [
        ("heart_scale", (270, 13), 100.73702724155187),
        ("pima-indians-diabetes.csv", (768, 8), 467.4361444275623),
        ("banknote_authentication.csv", (1372, 4), 145.67382735167683),
        ("ionosphere.csv", (351, 34), 128.68084151669424),
    ],
)
def test_real_tables_have_their_known_optimum(real_data, load_all, name, shape, optimum):
    _, parts = load_all(real_data / "tables" / name, 3)
    signed = np.vstack([features * labels[:, None] for features, labels in parts])
    assert signed.shape == shape
    found = minimize(
        lambda x: np.logaddexp(0, -signed @ x).sum() + x @ x,
        np.zeros(shape[1]),
        jac=lambda x: 2 * x - expit(-signed @ x) @ signed,
    )
    assert found.fun == pytest.approx(optimum, rel=1e-10)


def test_real_table_with_ids_and_gaps(real_data, load_all):
    path = real_data / "tables" / "breast-cancer-wisconsin.data"
    with pytest.raises(InputError, match="line 24, column 7"):
        load_all(path)
    _, [(features, labels)] = load_all(path, drop_columns=("1",), drop_missing=True)
    expected = np.genfromtxt(path, delimiter=",")
    expected = expected[~np.isnan(expected).any(axis=1)]
    assert features.shape == (699 - 16, 9)
    np.testing.assert_array_equal(np.c_[features, labels + 3], expected[:, 1:])


def test_real_table_with_decimal_commas(real_data, load_all):
    path = real_data / "tables" / "winequality-red.csv"
    layout, [(features, targets)] = load_all(path, classify=False)
    expected = np.loadtxt(path.read_text().replace(",", ".").splitlines()[1:], delimiter=";")
    assert (features.shape, layout.feature_names[0]) == ((1599, 11), "fixed acidity")
    np.testing.assert_array_equal(np.c_[features, targets], expected)
