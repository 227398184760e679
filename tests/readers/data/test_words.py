"""Cells that are not plain numbers: levels, classes in quotes, and markers of missing values."""

import numpy as np
import pytest

from rgf_mpi.cli.run_flags import build_parser
from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.data import delimited

WARDS = "age,ward,y\n51,south,1\n49,north,0\n56,south,1\n45,north,0\n"


def test_levels_are_united_over_sites_whose_columns_differ_in_order(load_sites):
    other = "y;ward;age\n1;east;30,5\n0;south;31\n1;west;?\n0;NA;32\n"
    layout, rows, labels = load_sites(WARDS, "", other, label="y", drop_missing=True)
    assert layout.feature_names == ("age", "ward=north", "ward=south")
    assert rows == [[51, 0, 1], [49, 1, 0], [56, 0, 1], [45, 1, 0], [30.5, 0, 0], [31, 0, 1]]
    assert labels == [1, -1, 1, -1, 1, -1]
    assert "'ward' is nominal, with 'east' as its reference and a column of 0 and 1 for 'north', 'south'" in (
        " ".join(layout.notes)
    )


@pytest.mark.parametrize("skipped", ["parse_quickly", "parse_by_cell"])
def test_a_shared_table_gives_the_indicators_of_its_words(tmp_path, load_all, monkeypatch, skipped):
    monkeypatch.setattr(delimited._Reader, skipped, lambda *_: None)
    generator = np.random.default_rng(0)
    sex, stage = generator.choice(["M", "F"], 300), generator.choice(["None", "mild", "St. 3"], 300)
    (tmp_path / "all").write_text("".join(f"{sex[i]},{i + 5},{stage[i]},{i + 0.5}\n" for i in range(300)))
    _, parts = load_all(tmp_path / "all", 3, classify=False, missing=(2.0,))
    expected = np.c_[sex == "M", np.arange(5, 305), stage == "None", stage == "St. 3"]
    for rank, (features, _) in enumerate(parts):
        np.testing.assert_array_equal(features, expected[rank::3])


@pytest.mark.parametrize("header", ["", "cap,odour,class\n", "cap,odour,class\n# read cell by cell\n"])
def test_a_table_of_words_alone_keeps_its_first_row(load_sites, header):
    _, rows, labels = load_sites(header + "flat,foul,p\nbell,sweet,e\nflat,sweet,e\nbell,foul,p\n")
    assert (rows, labels) == ([[1, 0], [0, 1], [1, 1], [0, 0]], [1, -1, -1, 1])


@pytest.mark.parametrize("private", [False, True])
def test_declared_levels_may_be_numbers_or_absent(load_sites, private):
    sites = "ward,dose,y\n2,5,1\nNA,6,0\n", "dose,ward,y\n7,10,1\n"
    layout, rows, _ = load_sites(*sites, levels=("ward=NA,10,2,7",), private=private)
    assert layout.feature_names == ("ward=7", "ward=10", "ward=NA", "dose")
    assert rows == [[0, 0, 0, 5], [0, 0, 1, 6], [0, 1, 0, 7]]


@pytest.mark.parametrize(
    ("sites", "flags", "message"),
    [
        ([WARDS + "50,7,1"], {}, "line 2, column 2.*'south' is not a finite number.*--levels 2="),
        ([WARDS + "50,north,1\n" * 200 + "50,7,1"], {}, "line 206.*a number in a column of words"),
        (["who,y\nAl,1\nBo,0\nCy,1\nDi,0\nDi,1"], {}, "4 different words in 5 rows.*--drop-columns 1"),
        (["day,y\n" + "2024-03-01,1\n2024-03-02,0\n" * 3], {}, "is not a finite number"),
        ([WARDS, "age,ward,y\n1,2,0"], {}, "'ward' holds numbers in .*site01"),
        ([WARDS, WARDS.replace("south", "South")], {}, "differ only in case"),
        ([WARDS], {"levels": ("ward=north,east",)}, "line 2.*'south' is not a declared level"),
        ([WARDS], {"levels": ("ward",)}, "as in --levels sex=F,M"),
        ([WARDS], {"private": True}, "a column of words needs --levels"),
        (["ward,y\nA,1\nA,0"], {}, "more than one level"),
        (["cap,odour,p\nbell,foul,e\nbell,foul,p"], {}, "--header or --no-header"),
    ],
)
def test_refusals(load_sites, sites, flags, message):
    with pytest.raises(InputError, match=message):
        load_sites(*sites, **flags)


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize("positive", [None, "1", "'1'"])
@pytest.mark.parametrize(
    "text", ["0.5,2,'1'\n3,4,'-1'", "'0.5','2','+1'\n'3', '4', '-1.0'", "'1' 1:.5 2:2\n'-1' 1:3 2:4"]
)
def test_single_quotes_are_no_part_of_a_cell(load_sites, text, positive, private):
    assert load_sites(text, positive=positive, private=private, dim=2)[1:] == ([[0.5, 2], [3, 4]], [1, -1])


@pytest.mark.parametrize("classify", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "Station: means\nYear,Jan,y\n2000,.30,***\n2001,-.20,1\n2002,n.d.,1\n2003,.5,-1\n2004,-9,1",
        "2000,***,***\n2001,-.20,1\n2003,.5,-1",
        "*** 1:2\n1 1:2001 2:-.2\n1 1:n.d.\n-1 1:2003 2:.5",
    ],
)
def test_a_marker_of_missing_values_may_be_a_word(load_sites, text, classify):
    missing = tuple(build_parser().parse_args(["--missing", "***,n.d.", "--missing", "-9"]).missing)
    _, rows, labels = load_sites(text, classify=classify, missing=missing, drop_missing=True)
    assert (rows, labels) == ([[2001, -0.2], [2003, 0.5]], [1, -1])
