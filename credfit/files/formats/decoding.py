"""Infer the encoding of a text file, and convert its bytes to UTF-8.

``as_utf8`` is called before a text file is split into fields. Unless the user names the encoding,
it tries in turn a byte order mark, UTF-16, UTF-8 and Windows-1252. Any other *code page*, which is
one of the encodings that preceded Unicode, is guessed by charset-normalizer, with a warning.
"""

import codecs
import re

import numpy as np

from credfit.errors import DataError, import_extra, warn

_BYTE_ORDER_MARKS = {  # UTF-32 comes first, because one of its marks begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The candidates for a guess are those of Windows, including East Asia's, and of old Macs and DOS.
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 936, 949, 950)]
_CODE_PAGES += ["mac_roman", "cp850"]

# Text is taken for Windows-1252 if it has only these letters and signs beyond ASCII.
_COMMON_WESTERN_LETTERS = set("àâäáãåçéèêëíîïñóôöœúüÿß")
_WESTERN_SIGNS = set("€£¥°§²³µ«»\u2018\u2019“”„\u2013—…·\xa0ºª")
# With other letters it could also be Central European, so they must all fit one of these alphabets.
_WESTERN_ALPHABETS = [
    set("àâæçéèêëîïôœùûüÿäöß"),  # French and German
    set("æøåäöéü"),  # Scandinavian
    set("àèéìòù"),  # Italian
    set("áâãàçéêíóôõú"),  # Portuguese
    set("áðéíóúýþæö"),  # Icelandic
]
# These sequences arise when another code page is read as Windows-1252.
_GARBLED = re.compile(
    r"[À-ÿ]{4}"  # four accented letters in a row
    r"|[£¥³²°§µ«“„…][a-zà-ÿ]{2}(?<=[à-ÿ].)"  # a sign before an accented letter and another letter
    r"|[a-z][£¥³«»“”„…][a-z]"  # a sign inside a word
    r"|[a-zà-ÿ][À-Þ]"  # an accented capital after a small letter
)

_UTF16_SAMPLE_BYTES = 4096
_MAX_SAMPLED_BYTES = 5_000  # the number of bytes beyond ASCII whose lines are sampled
_MAX_CONTEXT_BYTES = 999  # on either side of such a byte, if its line is longer
_CHUNK_BYTES = 2**16  # small enough to stay in the processor's cache


def _is_western(text: str) -> bool:
    """Return whether text that was decoded as Windows-1252 looks like a Western language."""
    letters = {letter.lower() for letter in set(text) if not letter.isascii()} - _WESTERN_SIGNS
    alphabets = [_COMMON_WESTERN_LETTERS, *_WESTERN_ALPHABETS]
    return any(letters <= alphabet for alphabet in alphabets) and not _GARBLED.search(text)


def _line_around(content: bytes, offset: int) -> tuple[int, int]:
    """Return the start and the end of the line that has this byte. A very long line is cut."""
    earliest = max(offset - _MAX_CONTEXT_BYTES, 0)
    latest = min(offset + _MAX_CONTEXT_BYTES, len(content))
    start = content.rfind(b"\n", earliest, offset)
    end = content.find(b"\n", offset, latest)
    return (earliest if start < 0 else start), (latest if end < 0 else end)


def _sample_non_ascii_lines(content: bytes) -> bytes:
    """Return an evenly spaced sample of the lines that have bytes beyond ASCII."""
    offsets = np.flatnonzero(np.frombuffer(content, np.uint8) > 127)
    sampled_offsets = offsets[:: len(offsets) // _MAX_SAMPLED_BYTES + 1].tolist()
    lines = {_line_around(content, offset) for offset in sampled_offsets}
    return b"\n".join(content[start:end] for start, end in sorted(lines))


def _is_utf8(content: bytes) -> bool:
    """Return whether the bytes are valid UTF-8. They are decoded one chunk at a time."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    view = memoryview(content)
    try:
        for start in range(0, len(content), _CHUNK_BYTES):
            decoder.decode(view[start : start + _CHUNK_BYTES])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _refuse_damaged_utf8(content: bytes, sample: bytes, file_name: str) -> None:
    """Raise DataError if the file is UTF-8 but for a few bytes, as a code page would garble it.

    That is assumed if over two thirds of the sample's characters beyond ASCII are valid UTF-8.
    """
    text = sample.decode("utf-8", errors="replace")  # An invalid byte becomes U+FFFD.
    valid_count = len(re.findall(r"[^\x00-\x7f\ufffd]", text))
    if valid_count <= 2 * text.count("\ufffd"):
        return
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{file_name} is UTF-8, but line {line} has a byte that is not. Correct that line, or "
            "name another encoding with encoding=."
        ) from None


def _guess_code_page(sample: bytes, file_name: str) -> str:
    """Guess the code page from the sample's words beyond ASCII. Warn unless it is Windows-1252."""
    distinct_words = dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", sample))
    words = b" ".join(word for word in distinct_words if not word.isascii())
    if _is_western(words.decode("cp1252", errors="replace")):
        return "cp1252"
    detector = import_extra("charset_normalizer", "files")
    best = detector.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise DataError(
            f"The encoding of {file_name} cannot be recognised. Name it with encoding=."
        )
    warn(
        f"{file_name} does not say which code page it is in. It was read as {best.encoding}, which "
        f"gives {str(best)[:40]!r}. If that is wrong, pass encoding=, such as encoding='cp1250'."
    )
    return best.encoding


def _infer_encoding(content: bytes, file_name: str) -> str | None:
    """Return the name of the encoding, or None if the bytes are UTF-8 and need no conversion."""
    if content.isascii() and b"\0" not in content:
        return None
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(byte_order_mark):
            return encoding
    start = content[:_UTF16_SAMPLE_BYTES]
    if start.count(0) > len(start) // 4:  # In UTF-16, one byte of each ASCII character is zero.
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if _is_utf8(content):
        return None
    sample = _sample_non_ascii_lines(content)
    _refuse_damaged_utf8(content, sample, file_name)
    return _guess_code_page(sample, file_name)


def as_utf8(content: bytes, encoding: str | None, file_name: str) -> bytes:
    """Return the text as UTF-8 without a byte order mark. The encoding is inferred if it is None.

    Content that needs no change is returned as the same object, which the caller can test.
    """
    if encoding is None:
        encoding = _infer_encoding(content, file_name)
    if encoding is not None:
        try:
            text = content.decode(encoding)
            if encoding != "utf-8" or text.startswith("\ufeff"):
                content = text.lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"{file_name} cannot be read as {encoding}: {error}. Name the right encoding with "
                "encoding=."
            ) from error
    content = content.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of old exports
    if b"\0" in content:
        raise DataError(f"{file_name} is damaged, or is in an unknown format. Save it as CSV.")
    return content
