import pytest

from rgf_mpi.core.errors import InputError
from rgf_mpi.mpi import wire
from rgf_mpi.readers.data import DataOptions, Schema, read_table


@pytest.mark.parametrize(
    ("sites", "flags"),
    [
        (["1,2,no", "3,0,yes"], {}),
        (["1,2,-1.0", "", "3,0,+1"], {}),
        (["a,b,y\n1,2,0", "a,b,y", "Y;B;A\n1;0,0;3"], {"label": "y"}),
        (["a,b,y\n1,2,0", "a,b,y\n?,1,1", ",b,a,y\n0,0,3,1"], {"drop_missing": True}),
        (["400,500,y\n1,2,0", "400,500,y\n3,0,1"], {"header": True}),
        (["-1 1:1 2:2", "1 1:3"], {}),
    ],
)
def test_sites_agree(load_sites, sites, flags):
    assert load_sites(*sites, **flags)[1:] == ([[1, 2], [3, 0]], [-1, 1])


def test_three_columns_in_rotated_order(load_sites):
    assert load_sites("a,b,c,y\n1,2,3,0", "b,c,a,y\n2,3,1,1")[1] == [[1, 2, 3]] * 2


def test_one_index_zero_makes_all_sites_count_from_zero(load_sites):
    assert load_sites("1 1:5", "0 0:1 1:2", "1")[1] == [[0, 5], [1, 2], [0, 0]]
    assert load_sites("1 2:5", "0 0:1 1:2", dim=3)[1] == [[0, 0, 5], [1, 2, 0]]


@pytest.mark.parametrize(
    ("sites", "flags", "message"),
    [
        (["1,2,0", "1,2,3,1"], {}, "site00 has 2 features, but .*site01 has 3"),
        (["a,b,y\n1,2,0", "1,2,1"], {}, "only one .* has a header"),
        (["a,b,y\n1,2,0", "a,c,y\n1,2,1"], {}, "only one of them has 'b', 'c'"),
        (["a,b,y\n1,2,0", "y,a,b\n1,2,1"], {}, "--label NAME"),
        (["a,a,b,y\n1,2,3,0", "a,b,a,y\n1,2,3,1"], {}, "name is repeated"),
        (["5,6,0\n1,2,0", "7,8,1\n1,2,1"], {"header": True}, "different headers"),
        (["1,0\n2,1", "1,-1\n2,1"], {}, "same two labels"),
        (["1,yes", "2,Yes"], {}, "needs two classes"),
        (["1,2,0", "1 1:2"], {}, "one format"),
        (["1 0:1 1:1", "0 1:1 2:1"], {}, "seems to count from 1"),
        (["", "\n"], {}, "no rows"),
    ],
)
def test_sites_that_cannot_mean_the_same(load_sites, sites, flags, message):
    with pytest.raises(InputError, match=message):
        load_sites(*sites, **flags)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("Ward 777\na,y\n777,777.5", {}),
        ("777,777\n1,2", {"header": True}),
        ("# 777,777\n1,2", {}),
        ("777 1:777", {}),
    ],
)
def test_no_value_is_in_a_schema(tmp_path, text, flags):
    (tmp_path / "site").write_text(text)
    schema = read_table(str(tmp_path / "site"), 0, 1, DataOptions(False, **flags)).schema()
    assert wire.decode(wire.encode(schema, [Schema]), [Schema]) == schema
    assert "777" not in repr(schema._replace(path=""))


def test_notes_do_not_grow_with_the_agents(load_sites):
    sites = ["Title\n1,0\n2,1\n?,1", ""]
    few, many = (load_sites(*sites * copies, drop_missing=True)[0].notes for copies in (2, 20))
    assert len(few) == len(many) == 4
    assert "dropped 20 rows with missing values" in many
