import bz2
import gzip
import lzma
import os
import zipfile

import numpy as np
import pytest

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.text import TextFile

TEXT = "größe,b\n1,2\n3,4\n"


def read_text(path, **options):
    return "".join(TextFile(path, **options).lines())


def read(tmp_path, content, limit=10_000, **options):
    (tmp_path / "file").write_bytes(content)
    return read_text(tmp_path / "file", limit=limit, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_recognised(tmp_path, encoding, mark, newline, pack):
    assert read(tmp_path, pack((mark + TEXT.replace("\n", newline)).encode(encoding))) == TEXT


@pytest.mark.parametrize("name", ["±", "m²", "Å", "“q”", "½", "–5"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-be", "cp1252"])
def test_a_tiny_table_of_symbols_is_not_judged_as_prose(tmp_path, name, encoding):
    text = f"{name} x\nx {name}\n"
    assert read(tmp_path, text.encode(encoding)) == text


def test_no_character_is_cut_in_two_for_the_detection(tmp_path):
    text = "東京,大阪\n" * 400_000
    assert read(tmp_path, text.encode(), limit=2**23) == text


@pytest.mark.parametrize("packer", [bz2, lzma])
def test_other_compressions(tmp_path, packer):
    packed = packer.compress(TEXT.encode())
    assert read(tmp_path, packed) == TEXT
    for damaged in (packed[:-9], packed[:30] + bytes(40)):
        with pytest.raises(InputError, match="damaged"):
            read(tmp_path, damaged)


def test_legacy_code_pages(tmp_path):
    assert read(tmp_path, TEXT.encode("cp1252") + b"\x1a") == TEXT
    assert read(tmp_path, "вес,1".encode("cp1251"), encoding="cp1251") == "вес,1"
    assert read(tmp_path, "grün,1".encode("cp850")).endswith("n,1")


def test_a_legacy_byte_far_into_the_file(tmp_path):
    text = "1,2\n" * 300_000 + "é"
    assert read(tmp_path, text.encode("cp1252"), limit=2**21) == text


def test_empty_file(tmp_path):
    assert read(tmp_path, b"") == ""


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"1" * 10_001, {}, "limit of 10,000 bytes"),
        (gzip.compress(b"1" * 10_001), {}, "once unpacked"),
        (gzip.compress(b"1,2\n" * 99)[:-9], {}, "cut-off gzip"),
        (np.random.default_rng(0).bytes(500), {}, "not a text file"),
        (np.arange(50.0).tobytes(), {}, "not a text file"),
        (b"1,2\n" * 2000 + b"\0\0", {}, "not a text file"),
        (b"age,ward\n51,North\0\n49,Southeast\n", {}, "not a text file"),
        (TEXT.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8"),
        (b"1", {"encoding": "klingon"}, "unknown encoding"),
        (b"1", {"encoding": "hex"}, "unknown encoding"),
    ],
    ids=range(10),
)
def test_refused_content(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)


def test_refused_paths(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    os.mkfifo(tmp_path / "pipe")
    for name, message in [
        ("book.xlsx", "zip archive"),
        ("gone", "no such file"),
        (".", "folder"),
        ("pipe", "pipe"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, limit=10_000)
