"""Text files as people save them: compressed, in any common encoding, with any line ending."""

import io
import math
import os
import re
import stat
import warnings
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from typing import TypeAlias

from rgf_mpi.core.errors import InputError, os_errors

FileName: TypeAlias = str | os.PathLike[str]

_CHUNK = 1 << 18
_MOST_SAMPLE_BYTES = 1 << 22
_PACKERS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY", "lzma": rb"\xfd7zXZ\x00"}
_WIDE_ENCODINGS = ["utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"]
_BINARY_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")
_FEW_ZEROS = 0.05  # of the bytes. In UTF-16 and UTF-32, each digit and separator has a zero byte.
_START_BYTES = 4096
_LONGEST_CAUSE = 200


class Text:
    """Lines that can be read any number of times, without holding them all. Each ends in "\\n"."""

    path: str
    notes: tuple[str, ...] = ()  # what was decided in reading them
    separator: str | None = None  # of a table, where the format settles it

    def blocks(self) -> Iterator[str]:
        """Many whole lines at a time."""
        raise NotImplementedError

    def lines(self) -> Iterator[str]:
        for block in self.blocks():
            yield from io.StringIO(block)


class TextFile(Text):
    """A byte-order mark names the encoding, or else `encoding` does, or else it is detected.

    What is not Unicode is taken as Windows-1252: digits and separators are the same in all code pages.
    With `unicode_first`, `encoding` holds only for a file that is not Unicode.
    """

    def __init__(
        self, path: FileName, *, limit: int, encoding: str | None = None, unicode_first: bool = False
    ) -> None:
        self.path = os.fspath(path)
        check_limit(self.path, file_size(path), limit)
        sample = self._sample(limit)
        known = _encoding_of(sample, encoding and _checked_encoding(encoding), unicode_first)
        self.encoding, self.is_guessed = (known or "cp1252").replace("_", "-"), not known
        if self.is_guessed:
            self.notes = ("not UTF-8, so read as Windows-1252, which is a guess; --encoding names another",)
        if _BINARY_CONTROL.search(sample[:_START_BYTES].decode(self.encoding, "ignore")):
            raise self._not_text()

    def blocks(self) -> Iterator[str]:
        try:
            # Other code pages use the five bytes that Windows-1252 leaves undefined, so these stay distinct.
            yield from self._decoded("backslashreplace" if self.is_guessed else "strict")
        except UnicodeError:
            lines = (line for block in self._decoded("replace") for line in io.StringIO(block))
            line = next((number for number, text in enumerate(lines, 1) if "\ufffd" in text), 1)
            raise InputError(
                f"{self.path}, line {line} is not valid {self.encoding} text. "
                "Correct it, or name the file's encoding with --encoding."
            ) from None

    def _decoded(self, errors: str) -> Iterator[str]:
        with self._unpacked() as stream, io.TextIOWrapper(stream, self.encoding, errors) as text:  # type: ignore[type-var]
            while block := text.read(_CHUNK) + text.readline():
                if "\0" in block:
                    raise self._not_text()
                # Joined files carry a mark at each joint, and DOS ends a file with Ctrl-Z.
                yield block.replace("\ufeff", "").rstrip("\x1a")

    def _sample(self, limit: int) -> bytes:
        """The start of the file, and its later parts that are not ASCII. It is refused past the limit."""
        with self._unpacked() as stream:
            sample = b""
            while chunk := stream.read(_CHUNK):
                check_limit(self.path, stream.tell(), limit, " once unpacked")
                # The sample must not end within a character.
                is_full = len(sample) >= _MOST_SAMPLE_BYTES and sample[-1:].isascii()
                if not sample or not (chunk.isascii() or is_full):
                    sample += chunk
        return sample

    @contextmanager
    def _unpacked(self) -> Iterator[io.BufferedIOBase]:
        with _reading(self.path), open(self.path, "rb") as stream:
            packer = next((name for name, magic in _PACKERS.items() if re.match(magic, stream.peek())), None)
            if packer is None:
                yield stream
                return
            try:
                module = import_module(packer)
            except ImportError as error:
                raise InputError(f"Python lacks {error.name}, which {self.path} needs. Unpack it.") from None
            try:
                with module.open(stream) as content:
                    yield content
            except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", EOFError)):
                problem = f"{self.path} is a damaged or cut-off {packer} file"
                raise InputError(f"{problem}. Copy it again.") from None

    def _not_text(self) -> InputError:
        return InputError(
            f"{self.path} is not a text file. Unpack a zip archive or zstd file, and export any other "
            "format, such as Parquet, HDF5, .npy or .mat, as CSV in UTF-8."
        )


@contextmanager
def parsing(problem: str, cure: str) -> Iterator[None]:
    """On a damaged file, libraries raise nearly anything. A panic in Rust is not even an Exception."""
    try:
        # Their warnings concern attributes that are not used here.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{problem}: {' '.join(cause.split())[:_LONGEST_CAUSE].rstrip('.')}. {cure}"
        ) from None


def starts_with(path: str, magic: bytes) -> bool:
    file_size(path)
    with _reading(path), open(path, "rb") as stream:
        return stream.read(len(magic)) == magic


def zip_members(path: str, limit: int) -> dict[str, bytes]:
    """The name and the start of each member, if this is a zip archive, as workbooks and .npz files are."""
    if not starts_with(path, b"PK\x03\x04"):
        return {}
    import zipfile

    problem = f"{path} is a damaged or cut-off workbook or archive"
    with parsing(problem, "Copy or save it again."), zipfile.ZipFile(path) as archive:
        check_limit(path, sum(member.file_size for member in archive.infolist()), limit, " once unpacked")
        return {name: archive.open(name).read(_START_BYTES) for name in archive.namelist()}


def fill_in(pattern: str, name: str, number: int) -> str:
    """Replace {name}, {name:03d} and {name+1}. Unlike str.format, this leaves all other braces alone."""
    field = rf"\{{{name}(\+\d{{1,9}})?(?::(\d{{0,2}}d?))?\}}"
    return re.sub(field, lambda found: format(number + int(found[1] or 0), found[2] or ""), pattern)


def file_size(path: FileName) -> int:
    """The size of a regular file. Anything else is refused: reading a pipe could block for ever."""
    name = os.fspath(path)
    with _reading(name):
        try:
            status = os.stat(name)
        except FileNotFoundError:
            where = "" if os.path.isabs(name) else f" (the working directory is {os.getcwd()})"
            raise InputError(f"{name}: no such file{where}. Check its name.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{name} is {kind}. Give the name of a file.")
    return status.st_size


def _encoding_of(sample: bytes, given: str | None, unicode_first: bool) -> str | None:
    is_wide = sample.count(0) > _FEW_ZEROS * len(sample)
    if sample.isascii() and not is_wide:
        # This spares most jobs the import. With escapes, what passes for ASCII is ISO 2022.
        return given if given and (b"\x1b" in sample or not unicode_first) else "utf-8"
    from charset_normalizer import from_bytes, utils

    marked, _ = utils.identify_sig_or_bom(sample)
    # The library's measure of disorder is made for prose, and would reject tables.
    match = from_bytes(
        sample, cp_isolation=_WIDE_ENCODINGS if is_wide else ["utf-8"], threshold=math.inf
    ).best()
    found = match.encoding if match else None
    if known := marked or ((found or given) if unicode_first else (given or found)):
        return known
    # An editor that saves XML in a code page leaves a claim of UTF-8 standing.
    declared = utils.any_specified_encoding(sample[: sample.find(b"?>") + 1])
    return declared if declared and not declared.startswith("utf") else None


def _checked_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise InputError(
            f"unknown encoding {name!r}. Use a name such as utf-8, utf-16, cp1252, cp1251 or shift_jis."
        ) from None
    return name


def _reading(path: str) -> AbstractContextManager[None]:
    return os_errors(f"cannot read {path}", "Check its name and permissions.")


def check_limit(path: str, size: int, limit: int, when: str = "") -> None:
    if size > limit:
        most = f"{limit / 2**20:,.0f} MiB" if limit >= 2**20 else f"{limit:,} bytes"
        raise InputError(f"{path} is larger than the limit of {most}{when}. Check that it is the right file.")
