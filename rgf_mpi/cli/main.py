"""The rgf-mpi command: picks a subcommand and turns errors into messages."""

import gc
import importlib
import os
import signal
import sys
from types import ModuleType

from rgf_mpi import __version__
from rgf_mpi.core.errors import RgfError, unknown_name
from rgf_mpi.mpi.ending import KILLED_BY, end_job, say

COMMANDS = {
    "run": "minimise a sum of costs, one agent an MPI rank",
    "topology": "describe, draw or export a communication graph",
    "report": "draw figures and a page from finished runs",
    "compare": "run methods on networks, and draw and tabulate their errors",
    "reproduce": "run the paper's experiments",
}


def _load(command: str) -> ModuleType:
    """Modules are never garbage, yet searching them, now and at exit, is a tenth of a rank's start-up."""
    gc.disable()
    try:
        return importlib.import_module(f"rgf_mpi.cli.{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: list[str] | None = None) -> int:
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print("usage: rgf-mpi COMMAND [--help]\n")
        print("\n".join(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items()))
        return 0
    if command == "--version":
        print(__version__)
        return 0
    try:
        if command not in COMMANDS:
            raise unknown_name("command", command, COMMANDS)
        return int(_load(command).main(arguments))
    except RgfError as error:
        if error.shown_by_this_rank:
            say(f"error: {error}")
        if command == "run":
            end_job(error)
        return error.exit_code
    except BrokenPipeError:
        # The reader, such as head, has left; Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return KILLED_BY + signal.SIGPIPE
    except KeyboardInterrupt:
        return KILLED_BY + signal.SIGINT
