"""The options of files reach the readers from the command and from the library."""

import json
import os

import numpy as np
import openpyxl
from jobs import ROOT, launch, run

# Read by its defaults, this ring would run the other way.
TABLE = "куда;откуда\nОмск;Уфа\nУфа;Тула\nТула;Омск\n"
LABELS, EDGES = ["Омск", "Тула", "Уфа"], [[0, 1], [1, 2], [2, 0]]


def test_from_the_command(tmp_path):
    (tmp_path / "g.csv").write_text(TABLE, encoding="cp1251")
    book = openpyxl.Workbook()
    for sheet, slope in ((book.active, 1), (book.create_sheet("second"), 2)):
        for row in [["a", "y"], *([a, slope * a] for a in range(6))]:
            sheet.append(row)
    book.save(tmp_path / "d.xlsx")
    graph = ("--topology", tmp_path / "g.csv", "--encoding", "cp1251", "--graph-columns", "откуда,куда")
    data = ("--problem", "least-squares", "--l2", 0, "--data", tmp_path / "d.xlsx", "--sheet", "second")
    result = run(3, *graph, *data, "--method", "coordinated", out=tmp_path / "out")
    assert (result["graph"]["labels"], result["graph"]["edges"]) == (LABELS, EDGES)
    assert abs(result["x"][0] - 2) < 1e-4


def test_from_the_library(tmp_path):
    (tmp_path / "g.csv").write_text(TABLE, encoding="cp1251")
    code = (
        "import rgf_mpi\n"
        "graph = rgf_mpi.GraphFile('g.csv', encoding='cp1251', columns=(2, 1))\n"
        "rgf_mpi.minimize(lambda x: x @ x, [1.0], topology=graph, steps=2, step_size=0.1, out='out')"
    )
    job = launch(3, "-c", code, cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    graph = json.loads((tmp_path / "out" / "result.json").read_text())["graph"]
    assert (graph["labels"], graph["edges"]) == (LABELS, EDGES)


def test_site_files_are_matched_by_name_and_name_the_parameters(tmp_path):
    generator = np.random.default_rng(0)
    columns = {"dose": generator.normal(size=12), "intercept": generator.normal(size=12)}
    columns["y"] = 0.75 * columns["dose"] - 2 * columns["intercept"] + 3
    for site, order in ((1, ["dose", "intercept", "y"]), (2, ["y", "intercept", "dose"])):
        rows = np.column_stack([columns[name] for name in order])[site - 1 :: 2]
        np.savetxt(tmp_path / f"s{site}.csv", [*rows, [1, -200, 1]], delimiter=",", header=",".join(order))
    data = ("--data", tmp_path / "s{rank+1}.csv", "--label", "y", "--missing", -200, "--drop-missing")
    model = ("--problem", "least-squares", "--l2", 0, "--intercept", "--method", "coordinated")
    result = run(2, *data, *model, out=tmp_path / "out")
    assert result["names"] == ["dose", "intercept_2", "intercept"]
    np.testing.assert_allclose(result["x"], [0.75, -2, 3], atol=1e-4)


NEIGHBOURS = """
import pathlib, pytest
from mpi4py import MPI
from wiretap import tapped
from rgf_mpi.cli.data_flags import read_data
from rgf_mpi.cli.run_flags import build_parser
from rgf_mpi.mpi.team import Team

comm, log = tapped(MPI.COMM_WORLD, pytest.MonkeyPatch())
flags = build_parser().parse_args(["--data", "{rank}.csv", "--positive", "sick"])
with Team(comm) as team:
    def traffic(text):
        pathlib.Path(f"{team.rank}.csv").write_text(text)
        log.settle()
        start = len(log)
        data = read_data(team, flags, lambda note: None, classify=True, private=True)
        log.settle()
        assert data.features[-2:].tolist() == [[1.5, 2], [3, 4]] and data.labels[-2:].tolist() == [-1, 1]
        kinds = ("Igatherv", "Ibcast")
        return b"".join(p.tobytes() for call in log[start:] if call.name in kinds for p in call.payloads)

    rest = "1.5,2,well\\n3,4,sick\\n"
    for header in ("", "age,dose,y\\n" if team.rank == 0 else "AGE,DOSE,Y\\n"):
        plain = traffic(header + rest)
        assert b"1.csv" in plain and b"DOSE" not in plain
        for record in ("inf,NA,sick", "?,?,Jane", "3,2,Jane"):
            assert traffic(header + f"{record}\\n" * team.rank + rest) == plain, record
"""


def test_under_privacy_a_record_changes_no_byte_between_the_ranks(tmp_path):
    path = os.pathsep.join(map(str, (ROOT / "tests", ROOT)))
    job = launch(2, "-m", "mpi4py", "-c", NEIGHBOURS, cwd=tmp_path, env={"PYTHONPATH": path})
    assert job.returncode == 0, job.stderr


def test_a_column_of_words_gives_the_effect_of_each_level(tmp_path):
    effects = {"east": 0, "north": 1.5, "south": -2}
    for site, wards in enumerate((["north", "south"], ["south", "east"])):
        rows = [f"{ward},{dose},{3 + effects[ward] + dose / 2}" for ward in wards for dose in range(3)]
        (tmp_path / f"{site}.csv").write_text("\n".join(["ward,dose,y", *rows, "north,***,0"]))
    data = ("--data", tmp_path / "{rank}.csv", "--missing", "***", "--drop-missing")
    model = ("--problem", "least-squares", "--l2", 0, "--intercept", "--method", "coordinated")
    result = run(2, *data, *model, out=tmp_path / "out")
    assert result["names"] == ["ward=north", "ward=south", "dose", "intercept"]
    np.testing.assert_allclose(result["x"], [1.5, -2, 0.5, 3], atol=1e-4)
