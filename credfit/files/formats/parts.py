"""Where the parts of an xlsx or xlsb archive lie, as its own lists of relationships say."""

import io
import posixpath
import re
import zipfile
from html import escape, unescape

_RELATIONSHIPS = (
    '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
    "{}</Relationships>"
)
_FIXED_NAMES = ("styles", "sharedStrings")  # calamine looks for these by name
_WORKBOOK_TYPE = re.compile(rb"spreadsheetml\.(sheet|template)\.main|ms-excel\.[\w.]*\.main")


def attributes(tag: str, xml: bytes) -> list[dict[str, str]]:
    """The attributes of each element with this tag."""
    elements = re.findall(rf"<(?:\w+:)?{tag}\b[^>]*", xml.decode(errors="replace"))
    pairs = (re.findall(r"""(\w+)=(["'])(.*?)\2""", element) for element in elements)
    return [{key: unescape(value) for key, _, value in own} for own in pairs]


def _part(archive: zipfile.ZipFile, path: str) -> bytes:
    """A part's content, or nothing. The case of a part's name does not count."""
    for name in archive.namelist():
        if name.replace("\\", "/").lower() == path.lower():
            return archive.read(name)
    return b""


def _links(archive: zipfile.ZipFile, source: str) -> list[dict[str, str]]:
    """The relationships of a part, or of the archive for "", with each target as a full path."""
    folder, file = posixpath.split(source)
    links = attributes("Relationship", _part(archive, posixpath.join(folder, f"_rels/{file}.rels")))
    for link in links:
        target = posixpath.join("/", folder, link.get("Target", ""))
        link["Target"] = posixpath.normpath(target).lstrip("/")
    return links


def _main_link(archive: zipfile.ZipFile) -> dict[str, str] | None:
    links = (
        link for link in _links(archive, "") if link.get("Type", "").endswith("/officeDocument")
    )
    return next(links, None)


def workbook_kind(archive: zipfile.ZipFile) -> str | None:
    """ "xlsx" or "xlsb" if the archive's main part is a workbook, wherever that part lies."""
    main = _main_link(archive)
    if main is None or not _WORKBOOK_TYPE.search(_part(archive, "[Content_Types].xml")):
        return None
    return "xlsb" if main["Target"].lower().endswith(".bin") else "xlsx"


def _link_list(links: list[dict[str, str]]) -> str:
    pairs = (" ".join(f'{key}="{escape(value)}"' for key, value in link.items()) for link in links)
    return _RELATIONSHIPS.format("".join(f"<Relationship {own}/>" for own in pairs))


def in_usual_places(raw: bytes, kind: str) -> bytes:
    """The workbook with its parts where Excel puts them, since calamine looks for some there."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if (main := _main_link(archive)) is None:
        return raw
    suffix = "bin" if kind == "xlsb" else "xml"
    usual = f"xl/workbook.{suffix}"
    links = _links(archive, main["Target"])
    places = {main["Target"]: usual}
    is_usual = main["Target"] == usual
    for i, link in enumerate(links):
        role = link.get("Type", "").rpartition("/")[2]
        if role in _FIXED_NAMES:
            place = f"xl/{role}.{suffix}"
            is_usual &= link["Target"] == place
        else:
            place = f"xl/{role}s/part{i}.{suffix}"
            is_usual &= not role.endswith("sheet") or link["Target"].startswith(f"xl/{role}s/")
        link["Target"] = places.setdefault(link["Target"], place).removeprefix("xl/")
    if is_usual:
        return raw
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as moved:
        moved.writestr("_rels/.rels", _link_list([main | {"Target": usual}]))
        moved.writestr(f"xl/_rels/workbook.{suffix}.rels", _link_list(links))
        for place, source in {place: source for source, place in places.items()}.items():
            if content := _part(archive, source):
                moved.writestr(place, content)
    return file.getvalue()
