"""Recognise a file's format from its first bytes, and unpack it if it is a gzip or zip archive.

``unpack`` is the first step of reading any file. The file's suffix is never consulted, since it is
often wrong. A small archive can expand until it fills the memory, so its expanded size is limited.
"""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from credfit.errors import DataError, format_items, suggest_name
from credfit.files.formats.workbook_parts import workbook_format

# Opening and unpacking a missing or damaged file raises one of these.
READ_ERRORS = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)

_MEGABYTE = 2**20
_BYTES_ALWAYS_ALLOWED = 256 * _MEGABYTE  # Any archive may expand to this size.
_MAX_EXPANSION = 100  # A larger one may expand to this many times its own size.
_CHUNK_BYTES = 16 * _MEGABYTE

# The first bytes of the formats that can be read. An xlsx, xlsb or ods workbook is a zip archive.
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
# The first bytes of formats that cannot be read, under the words that the error uses for them.
_UNSUPPORTED_SIGNATURES = {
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
_SIGNATURE_BYTES = 512  # All the signatures lie within this many bytes.

_WORKBOOK_BY_MEMBER = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
_OFFICE_MEMBER = "[content_types].xml"  # Every Microsoft Office archive has this member.
_TABLE_SUFFIX = re.compile(r"\.([ct]sv|dat|xls[xb]?|ods|parquet|feather|dta|sas7bdat|xpt)", re.I)


def _check_expanded_size(expanded_size: int, packed_size: int, file_name: str) -> None:
    """Raise DataError if an archive expands to more bytes than its own size allows."""
    limit = max(_BYTES_ALWAYS_ALLOWED, _MAX_EXPANSION * packed_size)
    if expanded_size > limit:
        raise DataError(
            f"{file_name} expands to over {limit / _MEGABYTE:,.0f} MB, the limit for a file of its "
            "size. If it is sound, unpack it first, or save it as CSV."
        )


def _decompress(stream: IO[bytes] | gzip.GzipFile, packed_size: int, file_name: str) -> bytes:
    """Read a compressed stream in chunks, and stop with DataError as soon as it is too large."""
    chunks = []
    expanded_size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        expanded_size += len(chunk)
        _check_expanded_size(expanded_size, packed_size, file_name)
        chunks.append(chunk)
    return b"".join(chunks)


def _format_of_zip(content: bytes, file_name: str) -> str:
    """Return "xlsx", "xlsb" or "ods" if a zip archive is a workbook, and otherwise "zip"."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    names = {member.filename.replace("\\", "/").lower() for member in members}
    formats = [workbook for member, workbook in _WORKBOOK_BY_MEMBER.items() if member in names]
    if not formats and _OFFICE_MEMBER not in names:
        return "zip"
    _check_expanded_size(sum(member.file_size for member in members), len(content), file_name)
    file_format = formats[0] if formats else workbook_format(archive)
    if file_format is None:
        raise DataError(
            f"{file_name} is an Office document, but not a workbook. Save the table as CSV."
        )
    return file_format


def _detect_format(content: bytes, file_name: str) -> str:
    """Return a key of ``_SIGNATURES``, a workbook's format, or "text" if nothing is recognised.

    A format that is recognised but cannot be read raises DataError.
    """
    start = content[:_SIGNATURE_BYTES]
    for description, signature in _UNSUPPORTED_SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            raise DataError(
                f"{file_name} is {description}, which credfit does not read. Save the table as CSV."
            )
    for file_format, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return _format_of_zip(content, file_name) if file_format == "zip" else file_format
    return "text"


def _is_user_file(member: str) -> bool:
    """Return whether a member of an archive is neither a folder nor a hidden file."""
    is_hidden = "__MACOSX" in member or PurePosixPath(member).name.startswith(".")
    return not member.endswith("/") and not is_hidden


def _choose_member(members: list[str], requested: str | int | None, file_name: str) -> str:
    """Return the member of a zip archive that the user has requested, or else its only table.

    Files with a suffix such as .csv count as the tables. If there are none, every file does.
    """
    files = [PurePosixPath(member) for member in members if _is_user_file(member)]
    tables = [path for path in files if _TABLE_SUFFIX.fullmatch(path.suffix)] or files
    matching = [path for path in files if requested in (str(path), path.name)]
    if matching or len(tables) == 1:
        chosen = (matching or tables)[0]
        return next(member for member in members if PurePosixPath(member) == chosen)
    if not tables:
        raise DataError(f"{file_name} is an empty archive.")
    choices = [str(path) for path in tables]
    if requested is not None:
        raise DataError(
            f"{file_name} has no file {requested!r}. {suggest_name(requested, choices)}"
        )
    raise DataError(f"{file_name} holds the files {format_items(choices)}. Choose one with sheet=.")


def unpack(file_bytes: bytes, member: str | int | None, file_name: str) -> tuple[bytes, str]:
    """Return the file's content, unpacked if it is an archive, and the name of its format.

    ``member`` is the user's choice among the files of a zip archive. The format is "text", "xls",
    "xlsx", "xlsb", "ods", "Parquet", "Feather", "Stata", "SAS" or "SAS transport".
    """
    file_format = _detect_format(file_bytes, file_name)
    stream: IO[bytes] | gzip.GzipFile
    if file_format == "gzip":
        stream = gzip.GzipFile(fileobj=io.BytesIO(file_bytes))
    elif file_format == "zip":
        archive = zipfile.ZipFile(io.BytesIO(file_bytes))
        stream = archive.open(_choose_member(archive.namelist(), member, file_name))
    else:
        return file_bytes, file_format
    content = _decompress(stream, len(file_bytes), file_name)
    inner_format = _detect_format(content, file_name)
    if inner_format in ("gzip", "zip"):
        raise DataError(f"{file_name} is an archive inside an archive. Unpack it first.")
    return content, inner_format
