"""What a file is, by its content, and what is inside gzip and zip."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from credfit.errors import DataError, listing, suggestion
from credfit.files.formats.parts import workbook_kind

ALWAYS_ALLOWED, MOST_EXPANSION = 256 * 2**20, 100  # bytes, and times the file's own size
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\0|FEA1",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_FOREIGN = {
    "a PDF": rb"%PDF-",
    "an R data file": rb"RD[ABX][23]\n|[ABX]\n\0\0",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL ",
    "an SPSS file": rb"\$FL[23]@",
    "an SQLite database": rb"SQLite format 3",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "an HDF5 file": rb"\x89HDF",
    "a pickle or a NumPy file": rb"\x80[\x02-\x05]|\x93NUMPY",
    "an Avro or ORC file": rb"Obj\x01|ORC[\0-\x1f]",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a bzip2, xz or zstd archive": rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd",
    "a 7z, RAR or tar archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar\0?[0 ]",
    "HTML or XML": rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)",
    "an SQL script": rb"(?:--[^\n]*\n|\s)*(?i:INSERT INTO|CREATE TABLE|DROP TABLE) ",
    "JSON": rb"""(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:""",
}
_WORKBOOKS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
_TABLES = re.compile(r"\.([ct]sv|dat|xls[xb]?|ods|parquet|feather|dta|sas7bdat|xpt)", re.I)
FAULTS = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)


def _limit(raw: bytes) -> int:
    return max(ALWAYS_ALLOWED, MOST_EXPANSION * len(raw))


def _too_large(raw: bytes, name: str) -> DataError:
    return DataError(
        f"{name} expands to over {_limit(raw) / 2**20:,.0f} MB, the limit for a file of its size. "
        "If it is sound, unpack it first, or save it as CSV."
    )


def _expanded(stream: IO[bytes] | gzip.GzipFile, raw: bytes, name: str) -> bytes:
    parts, size = [], 0
    while part := stream.read(2**24):
        if (size := size + len(part)) > _limit(raw):
            raise _too_large(raw, name)
        parts.append(part)
    return b"".join(parts)


def kind_of(raw: bytes, name: str) -> str:
    """One of the signatures or workbooks, or "text". Any other format is refused."""
    for title, signature in _FOREIGN.items():
        if re.match(signature, raw[:512], re.S):
            raise DataError(f"{name} is {title}, which is not read. Save the table as CSV.")
    kind = next((kind for kind, sign in _SIGNATURES.items() if re.match(sign, raw[:64])), "text")
    if kind != "zip":
        return kind
    archive = zipfile.ZipFile(io.BytesIO(raw))
    members = archive.infolist()
    names = {member.filename.replace("\\", "/").lower() for member in members}
    kinds = [kind for part, kind in _WORKBOOKS.items() if part in names]
    if not kinds and "[content_types].xml" not in names:
        return kind
    if sum(member.file_size for member in members) > _limit(raw):
        raise _too_large(raw, name)
    if (found := kinds[0] if kinds else workbook_kind(archive)) is None:
        raise DataError(f"{name} is an Office document, but no workbook. Save the table as CSV.")
    return found


def _member(names: list[str], chosen: str | int | None, name: str) -> str:
    paths = [PurePosixPath(n) for n in names if not n.endswith("/") and "__MACOSX" not in n]
    paths = [path for path in paths if not path.name.startswith(".")]
    tables = [path for path in paths if _TABLES.fullmatch(path.suffix)] or paths
    if found := [path for path in paths if chosen in (str(path), path.name)] or tables * (
        len(tables) == 1
    ):
        return next(n for n in names if PurePosixPath(n) == found[0])
    if not tables:
        raise DataError(f"{name} is an empty archive.")
    if chosen is not None:
        raise DataError(f"{name} has no file {chosen!r}. {suggestion(chosen, map(str, tables))}")
    raise DataError(f"{name} holds the files {listing(map(str, tables))}. Choose one with sheet=.")


def unpacked(raw: bytes, member: str | int | None, name: str) -> tuple[bytes, str]:
    """The content and its kind."""
    if (kind := kind_of(raw, name)) == "gzip":
        content = _expanded(gzip.GzipFile(fileobj=io.BytesIO(raw)), raw, name)
    elif kind == "zip":
        archive = zipfile.ZipFile(io.BytesIO(raw))
        content = _expanded(archive.open(_member(archive.namelist(), member, name)), raw, name)
    else:
        return raw, kind
    if (kind := kind_of(content, name)) in ("gzip", "zip"):
        raise DataError(f"{name} is an archive inside an archive. Unpack it first.")
    return content, kind
