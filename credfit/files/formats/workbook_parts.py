"""Find the parts of an xlsx or xlsb workbook, and move them to where Excel would put them.

Such a workbook is a zip archive, and the files inside it are called *parts*. A part may have any
path. The archive's lists of *relationships*, which are XML files with the suffix .rels, link each
part to the others. A relationship has a "Type", which is the role of a part, and a "Target", which
is its path. The library python-calamine looks for some parts at Excel's usual paths, and so would
misread workbooks from programs that choose other paths.
"""

import io
import posixpath
import re
import zipfile
from html import escape, unescape

_RELATIONSHIPS_XML = (
    '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
    "{}</Relationships>"
)
_ROLES_WITH_FIXED_PATH = ("styles", "sharedStrings")  # calamine looks for these by name.
_WORKBOOK_CONTENT_TYPE = re.compile(
    rb"spreadsheetml\.(sheet|template)\.main|ms-excel\.[\w.]*\.main"
)
_XML_ATTRIBUTE = re.compile(r"""(\w+)=(["'])(.*?)\2""")  # its name, quotation mark and value

Relationship = dict[str, str]


def xml_attributes(tag: str, xml: bytes) -> list[dict[str, str]]:
    """Return the attributes of each XML element with this tag. Namespace prefixes are ignored."""
    elements = re.findall(rf"<(?:\w+:)?{tag}\b[^>]*", xml.decode(errors="replace"))
    return [
        {name: unescape(value) for name, _, value in _XML_ATTRIBUTE.findall(element)}
        for element in elements
    ]


def _read_part(archive: zipfile.ZipFile, path: str) -> bytes:
    """Return the content of the part at this path, ignoring case, or b"" if it is absent."""
    for name in archive.namelist():
        if name.replace("\\", "/").lower() == path.lower():
            return archive.read(name)
    return b""


def _relationships_of(archive: zipfile.ZipFile, part_path: str) -> list[Relationship]:
    """Return the relationships of a part, or of the archive for "", with targets as full paths."""
    folder, file = posixpath.split(part_path)
    xml = _read_part(archive, posixpath.join(folder, f"_rels/{file}.rels"))
    relationships = xml_attributes("Relationship", xml)
    for relationship in relationships:
        target = posixpath.join("/", folder, relationship.get("Target", ""))
        relationship["Target"] = posixpath.normpath(target).lstrip("/")
    return relationships


def _main_relationship(archive: zipfile.ZipFile) -> Relationship | None:
    """Return the relationship that leads to the document's main part, if there is one."""
    for relationship in _relationships_of(archive, ""):
        if relationship.get("Type", "").endswith("/officeDocument"):
            return relationship
    return None


def workbook_format(archive: zipfile.ZipFile) -> str | None:
    """Return "xlsx" or "xlsb" if the archive's main part is a workbook, and otherwise None."""
    main = _main_relationship(archive)
    if main is None:
        return None
    if not _WORKBOOK_CONTENT_TYPE.search(_read_part(archive, "[Content_Types].xml")):
        return None
    return "xlsb" if main["Target"].lower().endswith(".bin") else "xlsx"


def _relationships_xml(relationships: list[Relationship]) -> str:
    elements = []
    for relationship in relationships:
        attributes = " ".join(f'{name}="{escape(value)}"' for name, value in relationship.items())
        elements.append(f"<Relationship {attributes}/>")
    return _RELATIONSHIPS_XML.format("".join(elements))


def _role_of(relationship: Relationship) -> str:
    """Return the last word of the relationship's type, such as "worksheet" or "styles"."""
    return relationship.get("Type", "").rpartition("/")[2]


def _is_at_usual_path(relationship: Relationship, suffix: str) -> bool:
    """Return whether calamine will find a part. Only the fixed parts and the sheets matter."""
    role = _role_of(relationship)
    if role in _ROLES_WITH_FIXED_PATH:
        return relationship["Target"] == f"xl/{role}.{suffix}"
    return not role.endswith("sheet") or relationship["Target"].startswith(f"xl/{role}s/")


def move_parts_to_usual_paths(content: bytes, file_format: str) -> bytes:
    """Return the workbook with its parts at Excel's paths, as a new archive if any must move."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    main = _main_relationship(archive)
    if main is None:
        return content
    suffix = "bin" if file_format == "xlsb" else "xml"
    main_path = f"xl/workbook.{suffix}"
    relationships = _relationships_of(archive, main["Target"])
    are_usual = all(_is_at_usual_path(relationship, suffix) for relationship in relationships)
    if main["Target"] == main_path and are_usual:
        return content

    new_paths = {main["Target"]: main_path}  # by the old path
    for i, relationship in enumerate(relationships):
        role = _role_of(relationship)
        stem = role if role in _ROLES_WITH_FIXED_PATH else f"{role}s/part{i}"
        new_path = new_paths.setdefault(relationship["Target"], f"xl/{stem}.{suffix}")
        relationship["Target"] = new_path.removeprefix("xl/")  # relative to the main part
    old_paths = {new_path: old_path for old_path, new_path in new_paths.items()}

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as moved:
        moved.writestr("_rels/.rels", _relationships_xml([main | {"Target": main_path}]))
        moved.writestr(f"xl/_rels/workbook.{suffix}.rels", _relationships_xml(relationships))
        for new_path, old_path in old_paths.items():
            if part := _read_part(archive, old_path):
                moved.writestr(new_path, part)
    return file.getvalue()
