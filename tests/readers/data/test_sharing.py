"""Which file and which rows an agent gets, and what it tells the others about them."""

import io
from argparse import Namespace

import numpy as np
import pytest

from rgf_mpi.cli.data_flags import data_files
from rgf_mpi.core.errors import InputError
from rgf_mpi.readers import text
from rgf_mpi.readers.data import DataOptions, read_table, reconcile

SITES = ["s1.csv", "s2.csv", "s10.csv"]


def saved(form, rows):
    """Rows of two features and a label, as the content of a file."""
    if form == "npz":
        np.savez(stream := io.BytesIO(), table=np.array(rows, float))
        return stream.getvalue()
    line = {"csv": "{},{},{}\n", "libsvm": "{2} 1:{0} 2:{1}\n"}[form]
    return "".join(line.format(*row) for row in rows).encode()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (*SITES, "a,b*.csv"):
        (tmp_path / name).touch()
    return lambda data, agents=3: data_files(
        Namespace(data=[data] if isinstance(data, str) else data), agents
    )


def test_site_files_by_list_or_pattern(files):
    assert files(SITES) == files(",".join(SITES)) == files("s*.csv") == SITES
    assert files("s{rank+1:02d}{x}", 2) == ["s01{x}", "s02{x}"]
    assert files("a,b*.csv") == ["a,b*.csv"]
    for data, message in [(SITES[:2], "names 2"), ("s2*", "names 1"), ([*SITES[:2], "./s1.csv"], "twice")]:
        with pytest.raises(InputError, match=message):
            files(data)


def test_files_that_differ_are_not_shared(tmp_path):
    options = DataOptions(False)
    for rank in range(2):
        (tmp_path / str(rank)).write_text("1,2\n" * (4 + rank))
    with pytest.raises(InputError, match="do not find the same rows"):
        reconcile([read_table(str(tmp_path / str(r)), r, 2, options).schema() for r in range(2)], options)


@pytest.mark.parametrize("form", ["csv", "libsvm", "npz"])
@pytest.mark.parametrize("classify", [True, False])
def test_a_code_for_missing_values(load_sites, form, classify):
    content = saved(form, [(1, 2, 1), (3, -200.0, 1), (4, 5, -200), (6, 7, -1)])
    flags = {"missing": (-200.0,), "classify": classify}
    assert load_sites(content, drop_missing=True, **flags)[1:] == ([[1, 2], [6, 7]], [1, -1])
    with pytest.raises(InputError, match=r"(line|row) 2, (column|feature) 2.*--drop-missing"):
        load_sites(content, **flags)


def test_one_class_against_the_rest(load_sites):
    sites = "1,0\n2,3\n3,1\n4,0", "5,4\n6,2"
    layout, _, labels = load_sites(*sites, positive="0")
    assert (layout.classes, labels) == (("not 0", "0"), [1, -1, -1, 1, -1, -1])
    assert "the classes '1', '2', '3', '4' are -1" in layout.notes[-1]
    with pytest.raises(InputError, match="--positive CLASS"):
        load_sites(*sites)
    with pytest.raises(InputError, match="more than 100 classes"):
        load_sites("".join(f"7,{i}\n" for i in range(101)), positive="0")


def test_a_split_by_label_has_the_spread_of_its_concentration(tmp_path, load_all, monkeypatch):
    (tmp_path / "all").write_text("".join(f"{row},{row % 2}\n" for row in range(400)))

    def split(concentration, seed):
        _, parts = load_all(tmp_path / "all", 3, split_by_label=concentration, seed=seed)
        assert sorted(np.vstack([features for features, _ in parts]).ravel()) == list(range(400))
        assert all((labels == features.ravel() % 2 * 2 - 1).all() for features, labels in parts)
        return np.array([[np.sum(labels == sign) / 200 for _, labels in parts] for sign in (-1, 1)])

    for concentration in (0.2, 10):
        shares = np.array([split(concentration, seed) for seed in range(25)])
        assert shares.var() == pytest.approx((1 / 3) * (2 / 3) / (3 * concentration + 1), rel=0.3)
        assert (shares[:, 0] != shares[:, 1]).any()
    monkeypatch.setattr(text, "_CHUNK", 100)
    np.testing.assert_array_equal(split(10, 0), shares[0])


@pytest.mark.parametrize("form", ["csv", "libsvm", "npz"])
@pytest.mark.parametrize("split", [None, 0.5])
def test_under_privacy_one_record_changes_one_agent_and_no_message(tmp_path, form, split):
    options = DataOptions(True, private=True, dim=2, split_by_label=split)
    rows = [(row, row % 7, 0) for row in range(5, 45)]

    def read(rows):
        (tmp_path / "all").write_bytes(saved(form, rows))
        tables = [read_table(str(tmp_path / "all"), rank, 4, options) for rank in range(4)]
        layout = reconcile(schemas := [table.schema() for table in tables], options)
        return (schemas, layout), [np.c_[table.arrange(layout)].tolist() for table in tables]

    messages, before = read(rows)
    assert sum(map(len, before)) == 40
    for record, changed in [((0.5, 9, 1), 1), ((np.nan, 9, 1), 0)]:
        again, after = read([record, *rows])
        assert again == messages
        assert sum(one != other for one, other in zip(before, after, strict=True)) == changed


@pytest.mark.parametrize("header", ["", "a,b,y\n", "Trial\n,,\na,b,y\n", "# a,b,y\n"])
@pytest.mark.parametrize(
    "record", ["inf,NA,sick", "?,?,sick", ",,sick", "1e999,1,well", "0,1,2", "3,2,sick", "1,2,"]
)
@pytest.mark.parametrize("rest", ["1.5,2,0\n3,4,1\n", "1.5,2,well\n3,4,sick\n"])
def test_under_privacy_no_first_record_decides_about_the_header(tmp_path, header, record, rest):
    def read(text):
        (tmp_path / "site").write_text(text)
        table = read_table(str(tmp_path / "site"), 0, 1, DataOptions(True, private=True, positive="sick"))
        return table.schema(), table.outline(), table.features[-4:].tolist()

    assert read(f"{header}{record}\n{rest}") == read(header + rest)


@pytest.mark.parametrize(
    ("text", "message", "flags"),
    [
        ("a;b;y\n1,5;2;0\n3;4;1", "--decimal , or", {"decimal": ","}),
        ("a\tb\ty\n1,5\t2\t0\n3\t4\t1", "needs --decimal", {"decimal": ","}),
        ("a,2020,y\n1.5,2,0\n3,4,1", "--header or --no-header", {"header": True}),
        ("a,Na,y\n1.5,2,0\n3,4,1", "--header or --no-header", {"header": True}),
        ("a b y\n1 1.5 2 0\n7 3 4 1", "--header or --no-header", {"header": True}),
    ],
)
def test_under_privacy_flags_settle_what_records_would(load_sites, text, message, flags):
    with pytest.raises(InputError, match=message):
        load_sites(text, private=True)
    assert load_sites(text, private=True, **flags)[1:] == ([[1.5, 2], [3, 4]], [-1, 1])


@pytest.mark.parametrize("other", ["a,c,y\n1,2,0", "1,2,0", "a,y,b\n1,2,0"])
def test_under_privacy_digests_still_tell_headers_apart(load_sites, other):
    with pytest.raises(InputError, match="different headers"):
        load_sites("a,b,y\n1,2,0", other, private=True)


@pytest.mark.parametrize("record", ["777,x777,1", "777,1", "1,1,777", '"777'])
def test_under_privacy_a_refusal_quotes_nothing(tmp_path, monkeypatch, record):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site").write_text("a,b,y\n" + "1,2,0\n" * 5 + record)
    with pytest.raises(InputError, match="cause is not shown") as caught:
        read_table("site", 0, 1, DataOptions(True, private=True))
    assert "7" not in str(caught.value)
