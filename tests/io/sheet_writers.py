"""Minimal writers of one sheet. ``cells`` maps (row, column) indices, in order, to a float or a string."""

import struct
import zipfile
from itertools import groupby
from pathlib import Path

import openpyxl


def write_archive(name, parts):
    with zipfile.ZipFile(name, "w") as archive:
        for part_name, content in parts.items():
            archive.writestr(part_name, content)


def write_csv(name, cells):
    height, width = (max(indices) + 1 for indices in zip(*cells, strict=True))
    rows = [[""] * width for _ in range(height)]
    for (row, column), cell in cells.items():
        rows[row][column] = str(cell)
    Path(name).write_text("\n".join(map(",".join, rows)))


def write_xlsx(name, cells):
    workbook = openpyxl.Workbook()
    for (row, column), cell in cells.items():
        workbook.active.cell(row + 1, column + 1, cell)
    workbook.save(name)


def write_ods(name, cells):
    xml, next_row = "", 0
    for row, entries in groupby(cells.items(), lambda entry: entry[0][0]):
        if gap := row - next_row:
            xml += (
                f'<table:table-row table:number-rows-repeated="{gap}"><table:table-cell/></table:table-row>'
            )
        xml, next_row, next_column = xml + "<table:table-row>", row + 1, 0
        for (_, column), cell in entries:
            if gap := column - next_column:
                xml += f'<table:table-cell table:number-columns-repeated="{gap}"/>'
            if isinstance(cell, str):
                xml += (
                    f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'
                )
            else:
                xml += f'<table:table-cell office:value-type="float" office:value="{cell}"/>'
            next_column = column + 1
        xml += "</table:table-row>"
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<office:document-content><table:table table:name="a">{xml}</table:table>'
        "</office:document-content>",
    }
    write_archive(name, parts)


def write_xlsb(name, cells):
    def pack_record(record_type, content=b""):
        type_bytes = [record_type] if record_type < 128 else [record_type % 128 + 128, record_type // 128]
        return bytes([*type_bytes, len(content)]) + content

    def pack_text(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    last_row, last_column = map(max, zip(*cells, strict=True))
    records = [pack_record(148, struct.pack("<4I", 0, last_row, 0, last_column)), pack_record(145)]
    for (row, column), cell in cells.items():
        record_type, value = (6, pack_text(cell)) if isinstance(cell, str) else (5, struct.pack("<d", cell))
        records.append(pack_record(0, struct.pack("<I13x", row)))
        records.append(pack_record(record_type, struct.pack("<I4x", column) + value))
    sheet_entry = pack_record(156, bytes(8) + pack_text("rId1") + pack_text("a"))
    relationship = '<Relationships><Relationship Id="rId1" Type="{}" Target="{}"/></Relationships>'
    schema = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    parts = {
        "_rels/.rels": relationship.format(schema + "officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": sheet_entry + pack_record(144) + pack_record(132),
        "xl/_rels/workbook.bin.rels": relationship.format(schema + "worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": b"".join([*records, pack_record(146)]),
    }
    write_archive(name, parts)


def write_xls(name, cells):
    def pack_record(record_type, content=b""):
        return struct.pack("<2H", record_type, len(content)) + content

    def pack_entry(entry_name, entry_type, child, start, size):
        text = f"{entry_name}\0".encode("utf-16-le")
        return struct.pack("<64sH2B3i36xiI4x", text, len(text), entry_type, 1, -1, -1, child, start, size)

    begin = pack_record(0x809, struct.pack("<2H12x", 0x600, 5))
    sheet_entry = pack_record(0x85, struct.pack("<I2x2B", len(begin) + 17, 1, 0) + b"a")
    records = [begin, sheet_entry, pack_record(0xA), begin]
    for (row, column), cell in cells.items():
        is_text = isinstance(cell, str)
        value = struct.pack("<Hx", len(cell)) + cell.encode("latin-1") if is_text else struct.pack("<d", cell)
        records.append(pack_record(0x204 if is_text else 0x203, struct.pack("<2H2x", row, column) + value))
    stream = b"".join([*records, pack_record(0xA)])
    sector_count = len(stream) // 512 + 1
    # Sector 0 is the allocation table, sector 1 the directory, and the stream follows.
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x8i109i", 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108
    )
    next_sectors = [-3, -2, *range(3, sector_count + 2), -2, *[-1] * (126 - sector_count)]
    directory = pack_entry("Root Entry", 5, 1, -2, 0) + pack_entry("Workbook", 2, -1, 2, len(stream))
    directory += bytes(256)
    content = [
        header,
        struct.pack("<128i", *next_sectors),
        directory,
        stream.ljust(512 * sector_count, b"\0"),
    ]
    Path(name).write_bytes(b"".join(content))


WRITERS = {"csv": write_csv, "xlsx": write_xlsx, "xlsb": write_xlsb, "xls": write_xls, "ods": write_ods}
