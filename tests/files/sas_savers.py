"""Small SAS files. A column is given as (name, format, values), with None for a gap."""

import math
import struct
from fractions import Fraction


def _ibm_float(value):
    if value is None:
        return b"." + bytes(7)
    if value == 0:
        return bytes(8)
    power = math.floor(math.log2(abs(value)) / 4) + 1
    fraction = int(Fraction(abs(value)) / Fraction(16) ** power * 2**56)
    return bytes([128 * (value < 0) + 64 + power]) + fraction.to_bytes(7, "big")


def _records(content):
    return content + b" " * (-len(content) % 80)


def _header(title, numbers="0" * 30):
    return _records(f"HEADER RECORD*******{title:8}HEADER RECORD!!!!!!!{numbers}".encode())


def transport(data_sets, version=5):
    """Text takes 16 bytes."""
    library, member, descriptor, names, rows = {
        5: ("LIBRARY", "MEMBER", "DSCRPTR", "NAMESTR", "OBS"),
        8: ("LIBV8", "MEMBV8", "DSCPTV8", "NAMSTV8", "OBSV8"),
    }[version]
    content = _header(library) + _records(b"SAS     SAS     SASLIB") + b" " * 80
    for title, columns in data_sets.items():
        content += _header(member, "160".zfill(20) + "140".zfill(10)) + _header(descriptor)
        content += _records(f"SAS     {title:32}".encode()) + b" " * 80
        content += _header(names, f"{len(columns):010}" + "0" * 20)
        descriptions, fields = b"", []
        for name, format_name, values in columns:
            is_text = isinstance(values[0], str)
            descriptions += struct.pack(
                ">h2xh2x8s40x8s24x32s20x",
                *((2, 16) if is_text else (1, 8)),
                name.encode().ljust(8),
                format_name.encode().ljust(8),
                name.encode() if version == 8 else b"",
            )
            fields.append([v.encode().ljust(16) if is_text else _ibm_float(v) for v in values])
        body = b"".join(b"".join(row) for row in zip(*fields, strict=True))
        content += _records(descriptions) + _header(rows) + _records(body)
    return content


def _subheaders(columns):
    count = len(columns)
    sizes = bytearray(480)
    struct.pack_into("<4s16xii8xi", sizes, 0, b"\xf7" * 4, 8 * count, len(columns[0][2]), count)
    text, names, attributes, formats = bytes(28), b"", b"", []
    for j, (name, format_name, _) in enumerate(columns):
        names += struct.pack("<HHH2x", 0, len(text), len(name))
        attributes += struct.pack("<iiHBx", 8 * j, 8, 0, 1)
        place = 0, len(text) + len(name), len(format_name)
        formats.append(b"\xfe\xfb\xff\xff" + struct.pack("<30xHHH12x", *place))
        text += (name + format_name).encode()
    return [
        bytes(sizes),
        b"\xf6" * 4 + struct.pack("<i4x", count),
        b"\xfd\xff\xff\xff" + struct.pack("<H", len(text)) + text[2:],
        b"\xff" * 4 + bytes(8) + names + bytes(8),
        b"\xfc\xff\xff\xff" + bytes(8) + attributes + bytes(8),
        *formats,
    ]


def sas7bdat(columns, size=4096):
    """Numbers only: a header, a page that describes the columns, and a page of rows."""
    head = bytearray(1024)
    head[12:32] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    head[37], head[70] = 1, 20  # little-endian, and UTF-8
    struct.pack_into("<iii", head, 196, len(head), size, 2)
    page, end, subheaders = bytearray(size), size, _subheaders(columns)
    struct.pack_into("<HHH", page, 16, 0, len(subheaders), len(subheaders))
    for i, subheader in enumerate(subheaders):
        end -= len(subheader)
        page[end : end + len(subheader)] = subheader
        struct.pack_into("<ii", page, 24 + 12 * i, end, len(subheader))
    rows = list(zip(*(values for _, _, values in columns), strict=True))
    body = b"".join(struct.pack("<d", math.nan if v is None else v) for row in rows for v in row)
    return bytes(head + page) + (struct.pack("<16xHH4x", 256, len(rows)) + body).ljust(size, b"\0")
