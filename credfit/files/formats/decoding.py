"""From the bytes of a text file to UTF-8."""

import codecs
import re

import numpy as np

from credfit.errors import DataError, import_extra, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 936, 949, 950)]
_CODE_PAGES += ["mac_roman", "cp850"]
_COMMON = set("àâäáãåçéèêëíîïñóôöœúüÿß")
# With one of these, a file could also be Central European, so its letters must fit one language.
_ALPHABETS = [
    set(v) for v in ("àâæçéèêëîïôœùûüÿäöß", "æøåäöéü", "àèéìòù", "áâãàçéêíóôõú", "áðéíóúýþæö")
]
_SIGNS = set("€£¥°§²³µ«»\u2018\u2019“”„\u2013—…·\xa0ºª")


def _is_western(text: str) -> bool:
    """Whether this reads as a language that Windows-1252 is for."""
    letters = {c.lower() for c in set(text) if not c.isascii()} - _SIGNS
    is_spelt = letters <= _COMMON or any(letters <= alphabet for alphabet in _ALPHABETS)
    odd = r"[À-ÿ]{4}|[£¥³²°§µ«“„…][a-zà-ÿ]{2}(?<=[à-ÿ].)|[a-z][£¥³«»“”„…][a-z]|[a-zà-ÿ][À-Þ]"
    return is_spelt and not re.search(odd, text)


def _foreign_lines(raw: bytes) -> bytes:
    """A sample of the lines that are not ASCII."""
    places = np.flatnonzero(np.frombuffer(raw, np.uint8) > 127)
    spans = {
        (
            max(raw.rfind(b"\n", max(i - 999, 0), i), i - 999, 0),
            min(raw.find(b"\n", i, i + 999) % (len(raw) + 1), i + 999),
        )
        for i in places[:: len(places) // 5_000 + 1].tolist()
    }
    return b"\n".join(raw[start:stop] for start, stop in sorted(spans))


def _is_utf8(raw: bytes) -> bool:
    """In pieces that stay in the cache, as the text itself is not needed."""
    decoder, view = codecs.getincrementaldecoder("utf-8")(), memoryview(raw)
    try:
        for start in range(0, len(raw), 2**16):
            decoder.decode(view[start : start + 2**16])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _guess(raw: bytes, name: str) -> str:
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _is_utf8(raw):
        return "utf-8"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        text = (sample := _foreign_lines(raw)).decode("utf-8", errors="replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd"):
            line = raw.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{name} is UTF-8, but line {line} has a byte that is not. Correct that line, or "
                "name another encoding with encoding=."
            ) from None
    found = re.findall(rb"[A-Za-z\x80-\xff]+", sample)
    words = b" ".join(word for word in dict.fromkeys(found) if not word.isascii())
    if _is_western(words.decode("cp1252", errors="replace")):
        return "cp1252"
    detector = import_extra("charset_normalizer", "files")
    best = detector.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise DataError(f"{name} is in no encoding that can be recognised. Name it with encoding=.")
    warn(
        f"{name} does not say which code page it is in. It was read as {best.encoding}, which "
        f"gives {str(best)[:40]!r}. If that is wrong, pass encoding=, such as encoding='cp1250'."
    )
    return best.encoding


def as_utf8(raw: bytes, encoding: str | None, name: str) -> bytes:
    if encoding is None and not (raw.isascii() and b"\0" not in raw):
        encoding = next((v for mark, v in _MARKS.items() if raw.startswith(mark)), None) or _guess(
            raw, name
        )
        if encoding == "utf-8":  # the guess has decoded it
            encoding = None
    if encoding is not None:
        try:
            text = raw.decode(encoding)
            if encoding != "utf-8" or text.startswith("\ufeff"):
                raw = text.lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"{name} cannot be read as {encoding}: {error}. Set encoding=."
            ) from error
    raw = raw.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of old exports
    if b"\0" in raw:
        raise DataError(f"{name} is in no format that is known, or is damaged. Save it as CSV.")
    return raw
