"""The manual's links lead somewhere, and its commands and programs run and print what it shows."""

import inspect
import re
import runpy
import shlex
import textwrap

import numpy as np
import pytest
from jobs import ROOT, launch
from manual import PAGES, README, assert_ends_with, blocks, programs

import rgf_mpi
from rgf_mpi.engine.settings import DEFAULTS

# It takes minutes, and cli/test_reproduce.py runs it with fewer steps.
NOT_RUN = "rgf-mpi reproduce"
# Its blocks need hosts or a batch system. They are run in cluster/ and mpi_layer/test_mixed.py.
CLUSTERS = ROOT / "docs/how-to/clusters.md"
CALIBRATE, DISPATCH = (ROOT / f"docs/tutorials/{name}.md" for name in ("calibrate-an-ode", "dispatch"))
COMMAND = ("-c", "import sys; from rgf_mpi.cli.main import main; sys.exit(main(sys.argv[1:]))")
SIMULATE = """#!/bin/sh\nawk '{ printf "%.17g\\n", ($1 - 1)^2 + ($2 - 2)^2 + $3^2 }'\n"""


def anchors(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", one.lower()).replace(" ", "-") for one in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.fixture
def folder(tmp_path):
    """A clone's examples, and the files that the pages take to be the reader's own."""
    for name in ("examples", "topologies"):
        (tmp_path / name).symlink_to(ROOT / name)
    for rank in range(4):
        features = np.random.default_rng(rank).normal(size=(30, 3))
        table = np.column_stack([features[:, :2], features.sum(axis=1) > 0])
        np.savetxt(tmp_path / f"site{rank}.csv", table, delimiter=",")
        (tmp_path / f"cases/site-{rank}").mkdir(parents=True)
    (tmp_path / "simulate").write_text(SIMULATE)
    (tmp_path / "simulate").chmod(0o755)
    return tmp_path


def output(ranks, *arguments, cwd):
    job = launch(ranks, *arguments, cwd=cwd, timeout=600)
    assert job.returncode == 0, f"{arguments}\n{job.stdout}{job.stderr}"
    return job.stdout


def output_of_program(code, folder):
    (folder / "example.py").write_text(code)
    runner = ("-m", "mpi4py", "-m", "pytest", "--with-mpi") * ("def test_" in code)
    return output(4 if "minimize(" in code else None, *runner, "example.py", cwd=folder)


def examples(page):
    """Each command, as its words, and each program. One without imports continues the page's first."""
    for language, code, shown in blocks(page):
        if language == "python" and "load_this_sites_data" not in code:
            yield code if code.startswith(("import", "from")) else programs(page)[0][0] + code, shown
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            if line.startswith(("mpiexec", "rgf-mpi")) and not line.startswith(NOT_RUN):
                yield shlex.split(line, comments=True), shown


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page != README))
        for page in PAGES
        if page != CLUSTERS and any(examples(page))
    ],
)
def test_a_pages_examples_run_in_order_and_print_what_it_shows(page, folder):
    for example, shown in examples(page):
        if isinstance(example, str):
            printed = output_of_program(example, folder)
        elif example[0] == "mpiexec":
            printed = output(int(example[2]), *example[4:], cwd=folder)
        else:
            printed = output(None, *COMMAND, *example[1:], cwd=folder)
        if shown:
            assert_ends_with(printed, shown)


@pytest.mark.slow
def test_the_calibration_gives_the_same_table_where_each_site_has_its_own_program(tmp_path):
    (first, shown), *_, (last, _) = programs(CALIBRATE)
    own_data = "from mpi4py import MPI\nload_this_sites_data = lambda: sites[MPI.COMM_WORLD.rank]\n"
    table = "MPI.COMM_WORLD.rank or print(str(result).removesuffix(result.message), end='')"
    code = first.partition("result = ")[0] + own_data + last + table
    assert_ends_with(output_of_program(code, tmp_path), shown)


@pytest.mark.slow
def test_the_calibration_has_the_second_fit_that_it_tells_of(tmp_path):
    first = programs(CALIBRATE)[0][0]
    start = 'start = {"absorption": 0.1, "volume": 3, "clearance": 5}\n'
    again = first[first.index("result = ") :].replace("result", "second")
    printed = output_of_program(
        f"{first}{start}{again}print(result.fun, second.fun, *result.x, *second.x)", tmp_path
    )
    fun, second_fun, absorption, volume, clearance, *second = map(float, printed.splitlines()[-1].split())
    assert second_fun == pytest.approx(fun, rel=1e-6)
    assert (second[0], second[2] / second[1]) == pytest.approx((clearance / volume, absorption), rel=1e-3)


@pytest.mark.slow
def test_the_dispatch_is_infeasible_with_more_demand(tmp_path):
    code = programs(DISPATCH)[0][0].replace("\nresult = plan(", "\ndemand = 1.3 * demand\nresult = plan(")
    assert output_of_program(code, tmp_path).startswith("infeasible")


def test_the_generated_reference_is_current():
    for page, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert page.read_text() == text, f"{page.name} is out of date: run python docs/generate.py"


def test_the_reference_has_every_public_name_option_and_field_of_a_result():
    api, options = ((ROOT / f"docs/reference/{name}.md").read_text() for name in ("api", "options"))
    assert sorted(re.findall(r"^## (.*)", api, re.MULTILINE)) == sorted(rgf_mpi.__all__)
    assert sorted(re.findall(r"^- `(\w+)", options, re.MULTILINE)) == sorted(DEFAULTS)
    fields = re.findall(r"^- `(\w+)`", api.partition("## Result")[2].partition("\n## ")[0], re.MULTILINE)
    assert set(rgf_mpi.Result(np.zeros(1), np.zeros(1), 0, 0, "converged").keys()) <= set(fields)


def test_the_help_of_minimize_has_every_option_and_an_example_that_runs(tmp_path):
    text = inspect.getdoc(rgf_mpi.minimize)
    assert re.findall(r"^    (\w+): ", text.partition("Args:")[2], re.MULTILINE) == list(DEFAULTS)
    code = textwrap.dedent(re.search(r"^    import.*?\n\n(?=\S)", text, re.DOTALL | re.MULTILINE)[0])
    # The ranks' lines may run into each other.
    printed = output_of_program(code, tmp_path)
    assert [printed.count(word) for word in code.rpartition("# ")[2].split()] == [4, 4]
