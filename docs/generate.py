"""Write the reference pages that come from the code. Each keeps its own text above the marker.

python docs/generate.py
"""

import argparse
import contextlib
import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import MISSING
from pathlib import Path
from unittest import mock

import rgf_mpi
from rgf_mpi.cli.main import COMMANDS, main
from rgf_mpi.cli.parser import Parser
from rgf_mpi.engine.combinations import RULES
from rgf_mpi.engine.declaring import Scope, declared
from rgf_mpi.engine.settings import DEFAULTS, Settings

REFERENCE = Path(__file__).parent / "reference"
MARKER = "<!-- docs/generate.py writes the rest. -->\n"
SCOPES = {
    Scope.RANK: "Given by each agent",
    Scope.JOB: "The same on all agents",
    Scope.RUN: "The same on all agents, and in a resumed run",
}
JOBS = ("minimize", "launch", "compare")


def _escaped(text: str) -> str:
    """Markdown would take F* for emphasis and <b for a tag."""
    return re.sub(r"`[^`]*`|[*<]", lambda found: {"*": r"\*", "<": "&lt;"}.get(found[0], found[0]), text)


def _item(name: str, text: str) -> str:
    return f"- `{name}`: {_escaped(' '.join(text.split()))}"


def options() -> Iterator[str]:
    for scope, title in SCOPES.items():
        yield f"## {title}"
        yield "\n".join(
            _item(name if default is MISSING else f"{name}={default!r}", declaration.purpose)
            for name, default, declaration in declared(Settings)
            if declaration.scope == scope
        )


def combinations() -> Iterator[str]:
    merged = defaultdict(list)
    for rule in RULES:
        first, second = (", ".join(side).replace("the method ", "") for side in rule.sides)
        merged[first, rule.effect].append(second + f" (under {rule.only_with})" * bool(rule.only_with))
    rows = [f"| {first} | {'; '.join(others)} | {effect} |" for (first, effect), others in merged.items()]
    yield "\n".join(["| one of these | with one of these | what follows |", "|---|---|---|", *rows])


def _parser(command: str) -> argparse.ArgumentParser:
    with mock.patch.object(Parser, "print_help", autospec=True) as shown, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return shown.call_args.args[0]


def _flag(action: argparse.Action) -> str:
    value = action.metavar or "|".join(action.choices or ()) or action.dest.upper()
    values = [*value] if isinstance(value, tuple) else [value] * (action.nargs != 0)
    usage = " ".join([", ".join(action.option_strings), *values]) + " ..." * (action.nargs in ("+", "*"))
    return _item(usage.strip(), action.help % vars(action))


def commands() -> Iterator[str]:
    """From the parsers, since the layout of --help depends on Python's version."""
    from_settings = {name for name, _, declaration in declared(Settings) if declaration.section}
    for command in COMMANDS:
        parser = _parser(command)
        left_out = {"help", *(from_settings if command == "run" else ())}
        yield f"## rgf-mpi {command}"
        yield parser.description
        yield "\n".join(
            _flag(action)
            for group in parser._action_groups
            for action in group._group_actions
            if action.dest not in left_out and action.help != argparse.SUPPRESS
        )


def _signature(function: object) -> str:
    """Without annotations. minimize's options have their own page."""
    signature = inspect.signature(function)
    bare = [one.replace(annotation=one.empty) for one in signature.parameters.values() if one.name != "self"]
    if [one.name for one in bare] == list(DEFAULTS):
        return "(cost, x0, **options)"
    return str(inspect.Signature(bare))


def _docstring(text: str) -> Iterator[str]:
    """As Markdown, from Google's style."""
    for part in re.split(r"\n\n(?=\S)", text.replace("``", "`")):
        title, _, body = part.partition(":\n")
        if title == "Returns":
            yield f"**Returns:** {_escaped(' '.join(body.split()))}"
        elif title in ("Args", "Attributes", "Raises"):
            entries = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
            yield f"**{title}:**"
            yield "\n".join(_item(*entry) for entry in entries)
        else:
            prose, _, code = part.partition("\n\n")
            yield _escaped(" ".join(prose.split()).replace("::", ":"))
            if code:
                yield f"```py\n{textwrap.dedent(code)}\n```"


def _without_fine_print(name: str, text: str) -> str:
    """The summary and the sections. These functions have guides, and minimize's arguments a page."""
    summary, *parts = re.split(r"\n\n(?=\S)", text)
    kept = ("Returns:", "Raises:") if name == "minimize" else ("Args:", "Returns:", "Raises:")
    return "\n\n".join([summary, *(part for part in parts if part.startswith(kept))])


def api() -> Iterator[str]:
    for name in dict.fromkeys([*JOBS, "Result", *rgf_mpi.__all__]):
        public = getattr(rgf_mpi, name)
        text = inspect.getdoc(public)
        yield f"## {name}"
        # Users do not make a Result, and the other classes take no arguments of their own.
        if inspect.isfunction(public) or (name != "Result" and {"__init__", "__new__"} & vars(public).keys()):
            yield f"`{name}{_signature(public)}`"
        yield from _docstring(_without_fine_print(name, text) if name in JOBS else text)
        methods = [
            _item(method + _signature(function), function.__doc__)
            for method, function in vars(public).items()
            if inspect.isfunction(function) and function.__doc__ and not method.startswith("_")
        ]
        if methods:
            yield from ("**Methods:**", "\n".join(methods))


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    paths = {REFERENCE / f"{parts.__name__}.md": parts for parts in (options, combinations, api, commands)}
    return {
        path: path.read_text().partition(MARKER)[0] + MARKER + "".join(f"\n{part}\n" for part in parts())
        for path, parts in paths.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
