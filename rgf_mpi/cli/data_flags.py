"""The flags for data files, and the step in which all agents read theirs and agree on the columns."""

import argparse
import os
from collections.abc import Callable
from typing import NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import shorten
from rgf_mpi.core.types import Array
from rgf_mpi.mpi.team import Team

# These have no effect without --data.
DATA_FLAGS = (
    "label",
    "drop_columns",
    "drop_missing",
    "header",
    "sheet",
    "decimal",
    "positive",
    "missing",
    "levels",
    "split_by_label",
)


class AgentData(NamedTuple):
    features: Array
    labels: Array
    # Of the features, in the order on which all agents have agreed. None without a header.
    names: tuple[str, ...] | None
    classes: tuple[str, str] | None  # of -1, then of +1


def _marker(word: str) -> float | str:
    try:
        return float(word.replace("\u2212", "-"))
    except ValueError:
        return word.strip()


def add_data_flags(group: "argparse._ArgumentGroup") -> None:
    add = group.add_argument
    add(
        "--data",
        nargs="+",
        metavar="FILE",
        help="a table that all share, or one for each agent: a list, or a name with {rank}, {rank+1} or *",
    )
    add("--label", metavar="COLUMN", help="by name, or by position from 1 (default: the last)")
    add("--drop-columns", metavar="A,B", action="append", help="columns to leave out")
    add("--drop-missing", action="store_true", help="leave out rows with missing cells")
    add(
        "--missing",
        type=lambda text: list(map(_marker, text.split(","))),
        action="extend",
        metavar="CODE",
        help="numbers or words that mean a missing value, such as -200,unknown",
    )
    add("--levels", metavar="COLUMN=A,B", action="append", help="a nominal column's levels (default: detect)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether there is one (default: detect)")
    add("--encoding", metavar="NAME", help="their encoding, and a graph file's (default: detect)")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or position")
    add("--decimal", metavar="MARK", help="the decimal mark, . or , (default: detect)")
    add("--positive", metavar="CLASS", help="the class that counts as +1; all others, of at most 100, are -1")
    add(
        "--split-by-label",
        type=float,
        metavar="ALPHA",
        help="share one file unevenly: each class by a Dirichlet draw of this concentration, from --seed",
    )


def data_files(flags: argparse.Namespace, agents: int) -> list[str]:
    """The one file that the agents share, or a file for each in the order of their ranks."""
    from rgf_mpi.readers.text import fill_in

    if (words := flags.data) is None:
        return []
    if len(words) == 1 and fill_in(words[0], "rank", 0) != words[0]:
        return [fill_in(words[0], "rank", rank) for rank in range(agents)]
    files = [file for word in words for file in _files_named(word)]
    if len(files) != agents and (len(files) > 1 or files != words):
        raise InputError(
            f"each of the {agents} agents needs a file, but --data names {len(files)}: {shorten(files)}. "
            "Start as many agents as there are files. For one file that all share, give its plain name."
        )
    if len(set(map(os.path.abspath, files))) < len(files):
        raise InputError("--data names a file twice, so its rows would count twice. Name each once.")
    return files


def _files_named(word: str) -> list[str]:
    """A file's own name may hold a comma or a star."""
    from glob import glob

    from rgf_mpi.readers.cells import natural_order

    if os.path.lexists(word):
        return [word]
    return [file for part in word.split(",") for file in sorted(glob(part), key=natural_order) or [part]]


def read_data(
    team: Team,
    flags: argparse.Namespace,
    note: Callable[[str], None],
    *,
    classify: bool,
    private: bool = False,
) -> AgentData:
    """All agents call this together. If `private`, nothing that they exchange depends on a record."""
    from rgf_mpi.readers.data import DataOptions, Layout, Schema, read_table, reconcile

    given = {name: getattr(flags, name) for name in (*DATA_FLAGS, "encoding", "dim", "seed")}
    given["drop_columns"] = tuple(name for names in flags.drop_columns or () for name in names.split(","))
    given |= {name: tuple(given[name] or ()) for name in ("missing", "levels")}
    options = DataOptions(classify, private=private, **given)
    split = options.split_by_label
    team.require_same({"--split-by-label and its --seed": split and (split, options.seed or 0)})
    files = data_files(flags, team.size)
    if len(files) == 1:
        table = read_table(files[0], team.rank, team.size, options)
    else:
        _check_own_file(flags, files, team.rank)
        table = read_table(files[team.rank], 0, 1, options)
    schemas = team.gather(table.schema(), Schema)
    layout = team.broadcast(reconcile(schemas, options, table.outline()) if schemas else None, Layout)
    if team.rank == 0:
        if len(files) > 1 and "{rank" not in str(flags.data):
            note(f"file -> rank: {shorten([f'{file} -> {rank}' for rank, file in enumerate(files)])}")
        for text in layout.notes:
            note(text)
    names = layout.feature_names and _distinct(layout.feature_names, ["intercept"] * bool(flags.intercept))
    return AgentData(*table.arrange(layout), names, layout.classes)


def _check_own_file(flags: argparse.Namespace, files: list[str], rank: int) -> None:
    if flags.split_by_label is not None:
        raise InputError("--split-by-label divides one file, but each agent has its own. Leave it out.")
    if (
        rank == 0
        and "{rank" in flags.data[0]
        and "{rank+" not in flags.data[0]
        and not os.path.lexists(files[0])
    ):
        raise InputError(
            f"{files[0]}: no such file. Check its name. Ranks count from 0: for files that are numbered "
            "from 1, write {rank+1}."
        )


def _distinct(names: tuple[str, ...], reserved: list[str]) -> tuple[str, ...]:
    """Parameters need names of their own, so an empty or repeated one gets its position."""
    taken, result = {"", *reserved}, []
    for position, name in enumerate(names, 1):
        while name in taken:
            name = f"{name}_{position}"
        taken.add(name)
        result.append(name)
    return tuple(result)
