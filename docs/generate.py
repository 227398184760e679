"""A hook for MkDocs. It writes the options from the table of settings, and the flags from the commands.

Run as a program, it writes the page of combinations from their table.
"""

import contextlib
import html
import io
from dataclasses import MISSING
from pathlib import Path

from rgf_mpi.cli.main import COMMANDS, main
from rgf_mpi.engine.combinations import RULES
from rgf_mpi.engine.declaring import Scope, declared
from rgf_mpi.engine.settings import Settings

COMBINATIONS = Path(__file__).parent / "reference" / "combinations.md"
SCOPES = {
    Scope.RANK: "",
    Scope.JOB: " All agents give the same.",
    Scope.RUN: " All agents give the same, and so does a resumed run.",
}


def options() -> str:
    lines = []
    for name, default, declaration in declared(Settings):
        signature = name if default is MISSING else f"{name}={default!r}"
        flag = f" (`--{'no-' * (default is True)}{name.replace('_', '-')}`)" * bool(declaration.section)
        purpose = html.escape(declaration.purpose, quote=False)
        lines.append(f"- **`{signature}`**{flag}: {purpose}.{SCOPES[declaration.scope]}")
    return "\n".join(lines)


def commands() -> str:
    sections = []
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as usage, contextlib.suppress(SystemExit):
            main([command, "--help"])
        sections.append(f"## rgf-mpi {command}\n\n```text\n{usage.getvalue()}```")
    return "\n\n".join(sections)


def combinations() -> str:
    """The page, with its table made anew."""
    header = "| A: one of these | B: with one of these | what follows | why |\n"
    rows = [header, "|---|---|---|---|\n"]
    for rule in RULES:
        first, second = (", ".join(side) for side in rule.sides)
        why = rule.text.removeprefix("{0} cannot be combined with {1}: ").format("A", "B")
        second += f", under {rule.only_with}" * bool(rule.only_with)
        rows.append(f"| {first} | {second} | {rule.effect} | {why} |\n")
    return COMBINATIONS.read_text().partition(header)[0] + "".join(rows)


def on_page_markdown(markdown: str, **_: object) -> str:
    for part in (options, commands):
        if (marker := f"<!-- {part.__name__} -->") in markdown:
            markdown = markdown.replace(marker, part())
    return markdown


if __name__ == "__main__":
    COMBINATIONS.write_text(combinations())
