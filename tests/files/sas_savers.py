"""Write small SAS files byte by byte, for the tests of the reader.

A column is given as (name, name of its display format, values), with None for a missing number.
"""

import math
import struct
from fractions import Fraction

RECORD_BYTES = 80  # A transport file consists of records of this length.
TEXT_BYTES = 16
NUMBER_BYTES = 8
NUMBER_TYPE = 1
TEXT_TYPE = 2
# The headers open the library, a data set, its name, its columns and its rows, in each version.
HEADER_TITLES = {
    5: ("LIBRARY", "MEMBER", "DSCRPTR", "NAMESTR", "OBS"),
    8: ("LIBV8", "MEMBV8", "DSCPTV8", "NAMSTV8", "OBSV8"),
}

SAS7BDAT_SIGNATURE = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
HEADER_BYTES = 1024
PAGE_BYTES = 4096
METADATA_PAGE = 0
DATA_PAGE = 256


def _ibm_float(value):
    """Encode a number as a sign bit, a power of 16 plus 64 in 7 bits, and a 56-bit fraction."""
    if value is None:
        return b"." + bytes(7)
    if value == 0:
        return bytes(8)
    power = math.floor(math.log2(abs(value)) / 4) + 1
    fraction = int(Fraction(abs(value)) / Fraction(16) ** power * 2**56)
    sign_bit = 128 if value < 0 else 0
    return bytes([sign_bit + 64 + power]) + fraction.to_bytes(7, "big")


def _pad_to_records(content):
    return content + b" " * (-len(content) % RECORD_BYTES)


def _header_record(title, numbers="0" * 30):
    return _pad_to_records(f"HEADER RECORD*******{title:8}HEADER RECORD!!!!!!!{numbers}".encode())


def _column_description(name, format_name, is_text, version):
    """Return the 140 bytes that give a column's type, length, name, format and long name."""
    return struct.pack(
        ">h2xh2x8s40x8s24x32s20x",
        TEXT_TYPE if is_text else NUMBER_TYPE,
        TEXT_BYTES if is_text else NUMBER_BYTES,
        name.encode().ljust(8),
        format_name.encode().ljust(8),
        name.encode() if version == 8 else b"",
    )


def transport_file(data_sets, version=5):
    """Return a SAS transport file. ``data_sets`` has the list of columns of each, by its name."""
    library, member, descriptor, column_list, row_list = HEADER_TITLES[version]
    blank_record = b" " * RECORD_BYTES
    content = _header_record(library) + _pad_to_records(b"SAS     SAS     SASLIB") + blank_record
    for title, columns in data_sets.items():
        content += _header_record(member, "160".zfill(20) + "140".zfill(10))
        content += _header_record(descriptor)
        content += _pad_to_records(f"SAS     {title:32}".encode()) + blank_record
        content += _header_record(column_list, f"{len(columns):010}" + "0" * 20)
        descriptions = b""
        encoded_columns = []
        for name, format_name, values in columns:
            is_text = isinstance(values[0], str)
            descriptions += _column_description(name, format_name, is_text, version)
            if is_text:
                encoded_columns.append([value.encode().ljust(TEXT_BYTES) for value in values])
            else:
                encoded_columns.append([_ibm_float(value) for value in values])
        rows = b"".join(b"".join(row) for row in zip(*encoded_columns, strict=True))
        content += _pad_to_records(descriptions) + _header_record(row_list) + _pad_to_records(rows)
    return content


def _subheaders(columns):
    """Return the blocks of a sas7bdat file that describe its columns.

    Each begins with four bytes that say what it is. All names and formats are stored in one block
    of text, to which the other blocks point by an offset and a length.
    """
    column_count = len(columns)
    row_count = len(columns[0][2])
    row_length = NUMBER_BYTES * column_count
    row_size = bytearray(480)
    struct.pack_into("<4s16xii8xi", row_size, 0, b"\xf7" * 4, row_length, row_count, column_count)
    text = bytes(28)
    name_pointers = b""
    attributes = b""
    format_blocks = []
    for j, (name, format_name, _) in enumerate(columns):
        name_pointers += struct.pack("<HHH2x", 0, len(text), len(name))
        attributes += struct.pack("<iiHBx", NUMBER_BYTES * j, NUMBER_BYTES, 0, NUMBER_TYPE)
        format_pointer = struct.pack("<30xHHH12x", 0, len(text) + len(name), len(format_name))
        format_blocks.append(b"\xfe\xfb\xff\xff" + format_pointer)
        text += (name + format_name).encode()
    return [
        bytes(row_size),
        b"\xf6" * 4 + struct.pack("<i4x", column_count),
        b"\xfd\xff\xff\xff" + struct.pack("<H", len(text)) + text[2:],
        b"\xff" * 4 + bytes(8) + name_pointers + bytes(8),
        b"\xfc\xff\xff\xff" + bytes(8) + attributes + bytes(8),
        *format_blocks,
    ]


def _metadata_page(columns):
    """Return a page that is filled with subheaders from its end, and has pointers at its start."""
    page = bytearray(PAGE_BYTES)
    subheaders = _subheaders(columns)
    struct.pack_into("<HHH", page, 16, METADATA_PAGE, len(subheaders), len(subheaders))
    offset = PAGE_BYTES
    for i, subheader in enumerate(subheaders):
        offset -= len(subheader)
        page[offset : offset + len(subheader)] = subheader
        struct.pack_into("<ii", page, 24 + 12 * i, offset, len(subheader))
    return bytes(page)


def _data_page(columns):
    rows = list(zip(*(values for _, _, values in columns), strict=True))
    numbers = [math.nan if value is None else value for row in rows for value in row]
    page = struct.pack(f"<16xHH4x{len(numbers)}d", DATA_PAGE, len(rows), *numbers)
    return page.ljust(PAGE_BYTES, b"\0")


def sas7bdat_file(columns):
    """Return a sas7bdat file of numeric columns: a header, a metadata page and a data page."""
    header = bytearray(HEADER_BYTES)
    header[12:32] = SAS7BDAT_SIGNATURE
    header[37] = 1  # little-endian
    header[70] = 20  # UTF-8
    page_count = 2
    struct.pack_into("<iii", header, 196, HEADER_BYTES, PAGE_BYTES, page_count)
    return bytes(header) + _metadata_page(columns) + _data_page(columns)
