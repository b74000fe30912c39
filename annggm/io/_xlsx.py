"""Write a table as a workbook of one sheet (ECMA-376).

A CSV file cannot stop a spreadsheet from turning MARCH1 into a date. Typed cells can.
"""

import math
import re
from collections.abc import Iterator
from functools import partial
from numbers import Real
from pathlib import Path
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd

from ._cells import bands, cell_texts, remembering, woven
from ._xml import DECLARATION, escaped

_LONGEST_TEXT = 32_767  # characters that Excel allows in a cell
_NUMBER = '"><v>{}</v></c>'
_EMPTY = '"/>'
_LIKE_A_CODE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # spreadsheets read _x0041_ as "A"
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPES = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_SHEET = "xl/worksheets/sheet1.xml"

_FIXED_PARTS = {
    "[Content_Types].xml": f"""<Types xmlns="{_SCHEMAS}/package/2006/content-types">
<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>
<Default Extension="xml" ContentType="application/xml"/>
<Override PartName="/xl/workbook.xml" ContentType="{_TYPES}.sheet.main+xml"/>
<Override PartName="/xl/styles.xml" ContentType="{_TYPES}.styles+xml"/>
<Override PartName="/xl/sharedStrings.xml" ContentType="{_TYPES}.sharedStrings+xml"/>
<Override PartName="/{_SHEET}" ContentType="{_TYPES}.worksheet+xml"/>
</Types>""",
    "_rels/.rels": f"""<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">
<Relationship Id="rId1" Type="{_RELATIONS}/officeDocument" Target="xl/workbook.xml"/>
</Relationships>""",
    "xl/workbook.xml": f"""<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONS}">
<sheets><sheet name="Sheet" sheetId="1" r:id="rId1"/></sheets>
</workbook>""",
    "xl/_rels/workbook.xml.rels": f"""<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">
<Relationship Id="rId1" Type="{_RELATIONS}/worksheet" Target="worksheets/sheet1.xml"/>
<Relationship Id="rId2" Type="{_RELATIONS}/styles" Target="styles.xml"/>
<Relationship Id="rId3" Type="{_RELATIONS}/sharedStrings" Target="sharedStrings.xml"/>
</Relationships>""",
    # Style 1 has the number format 49, "@", so that a cell stays text even when it is edited.
    "xl/styles.xml": f"""<styleSheet xmlns="{_MAIN}">
<fonts count="1"><font><sz val="11"/><name val="Calibri"/></font></fonts>
<fills count="2">
<fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill>
</fills>
<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>
<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>
<cellXfs count="2">
<xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>
<xf numFmtId="49" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>
</cellXfs>
<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>
</styleSheet>""",
}


def _letters(column: int) -> str:
    """A column's name, counted from 0: A to Z, then AA."""
    earlier, last = divmod(column, 26)
    return (_letters(earlier - 1) if earlier else "") + chr(ord("A") + last)


def _cell(texts: dict[str, int], value: Any) -> str:
    """All of a cell that follows its place. A spreadsheet has no infinity, so that is text.

    A text is numbered in `texts`, since R's openxlsx misreads an "&" that stands in the cell itself.
    """
    if isinstance(value, bool | np.bool_):
        return f'" t="b"><v>{int(value)}</v></c>'
    if not isinstance(value, str):
        if pd.isna(value):
            return _EMPTY
        if isinstance(value, Real) and math.isfinite(value):
            return _NUMBER.format(value)
    number = texts.setdefault(str(value)[:_LONGEST_TEXT], len(texts))
    return f'" s="1" t="s"><v>{number}</v></c>'


def _shared_text(text: str) -> str:
    # R's openxlsx can take this attribute for part of the text, so only a text that needs it has it.
    keeps_space = "" if text == text.strip() else ' xml:space="preserve"'
    return f"<si><t{keeps_space}>{escaped(_LIKE_A_CODE.sub('_x005F_', text))}</t></si>"


def _rows(columns: list[list[str]], first: int) -> str:
    """These `columns`, from the row with the number `first` on."""
    numbers = [str(first + row) for row in range(len(columns[0]))]
    pieces: list[str | list[str]] = ['<row r="', numbers, '">']
    for position, column in enumerate(columns):
        if column != [_EMPTY] * len(column):  # a reader takes a cell that is left out as empty
            pieces += [f'<c r="{_letters(position)}', numbers, column]
    return woven([*pieces, "</row>"], len(numbers))


def _sheet(table: pd.DataFrame, texts: dict[str, int]) -> Iterator[str]:
    last_cell = f"{_letters(table.shape[1] - 1)}{len(table) + 1}"
    yield f'{DECLARATION}<worksheet xmlns="{_MAIN}"><dimension ref="A1:{last_cell}"/><sheetData>'
    cell = remembering(partial(_cell, texts))
    yield _rows([[cell(str(name))] for name in table.columns], first=1)
    first = 2
    for band in bands(table):
        yield _rows([cell_texts(column, cell, _NUMBER) for _, column in band.items()], first)
        first += len(band)
    yield "</sheetData></worksheet>"


def write_xlsx(table: pd.DataFrame, target: Path | IO[bytes]) -> None:
    """Write the columns, with their names and without the index."""
    with ZipFile(target, "w", ZIP_DEFLATED, compresslevel=1) as book:
        for name, part in _FIXED_PARTS.items():
            book.writestr(name, DECLARATION + part)
        texts: dict[str, int] = {}
        with book.open(_SHEET, "w") as file:
            for band in _sheet(table, texts):
                file.write(band.encode())
        shared = f'{DECLARATION}<sst xmlns="{_MAIN}">{"".join(map(_shared_text, texts))}</sst>'
        book.writestr("xl/sharedStrings.xml", shared.encode(errors="replace"))
