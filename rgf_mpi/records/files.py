"""Stored files: written whole or not at all, versioned, and never a pickle."""

import csv
import io
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from math import isnan
from pathlib import Path
from typing import IO, Any

import numpy as np

from rgf_mpi.core.errors import AgentError, InputError

FORMAT_VERSION = 7
PARTIAL_SUFFIX = ".partial"


class DamagedFileError(InputError):
    """A stored file is cut off or corrupt."""


def _write_atomically(path: Path, write: Callable[[IO[bytes]], object], mode: int) -> None:
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    try:
        partial.unlink(missing_ok=True)
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise AgentError(
            f"cannot write {path}: {error.strerror or error}. Free some disk space or mend the folder, "
            "then resume; the earlier checkpoints are intact."
        ) from None
    # The new name must be on the disk before older files go. Some file systems cannot sync a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _check_version(path: Path, version: object) -> None:
    if not isinstance(version, int):
        raise DamagedFileError(f"{path} has no format_version, so rgf-mpi did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a newer rgf-mpi. Upgrade to open it.")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """One line for each top-level entry: readable, yet a long curve stays one line."""
    entries = {"format_version": FORMAT_VERSION, **content}
    lines = ",\n".join(f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in entries.items())
    _write_atomically(path, lambda file: file.write(f"{{\n{lines}\n}}\n".encode()), 0o666)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Is it from a finished run?") from None
    except (ValueError, TypeError):
        raise DamagedFileError(f"{path} is damaged. Resume the run to write it again.") from None
    _check_version(path, content.get("format_version"))
    return content


def _field(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet runs a cell that starts like a formula, even in quotes.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and isnan(value) else value


def csv_rows(rows: Iterable[Iterable[object]]) -> bytes:
    content = io.StringIO()
    # Quotes keep a name whole also where the spreadsheet splits at semicolons.
    writer = csv.writer(content, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_field, row) for row in rows)
    return content.getvalue().encode(errors="replace")


def write_arrays(path: Path, content: Mapping[str, Any]) -> None:
    """Store nested dicts as .npz, for the owner alone: arrays as 'a/b', the rest as JSON in 'values'."""
    arrays: dict[str, Any] = {"format_version": np.array(FORMAT_VERSION)}

    def without_arrays(tree: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        rest = {}
        for name, value in tree.items():
            if isinstance(value, np.ndarray):
                arrays[prefix + name] = value
            else:
                rest[name] = without_arrays(value, f"{prefix}{name}/") if isinstance(value, dict) else value
        return rest

    rest = without_arrays(content, "")
    # A zip file's index has no checksum, so damage there could hide an array.
    values = json.dumps({**rest, "arrays": len(arrays) - 1}, default=lambda number: number.item())
    arrays["values"] = np.array(values.encode())
    _write_atomically(path, lambda file: np.savez(file, **arrays), 0o600)


def read_arrays(path: Path) -> dict[str, Any]:
    import zipfile

    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    try:
        with file:
            # NumPy trusts an array's header before the checksum is reached, so check all of them first.
            if zipfile.ZipFile(file).testzip() is not None:
                raise ValueError("wrong checksum")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        _check_version(path, version := arrays.pop("format_version").item())
        content: dict[str, Any] = json.loads(arrays.pop("values").item())
        if content.pop("arrays") != len(arrays):
            raise ValueError("arrays are missing")
        for name, array in arrays.items():
            *parents, leaf = name.split("/")
            branch = content
            for parent in parents:
                branch = branch[parent]
            branch[leaf] = array
    except InputError:
        raise
    except Exception:  # Damage can surface as nearly any error of zipfile's or NumPy's.
        raise DamagedFileError(f"{path} is cut off or corrupt.") from None
    return {**content, "format_version": version}
