"""Workbooks of every format are read by their filled cells, however far apart those lie."""

import subprocess
import sys
import zipfile
from datetime import date

import openpyxl
import pytest
import xlwt

import canopywatch as cw
from canopywatch.io.tables import read_sheet

ROWS = [["id", "day", "seen", "note"], [1.5, date(2019, 1, 25), True, "a  <b>"], [2, None, False]]
READ = [["1.5", "2"], ["2019-01-25", ""], ["True", "False"], ["a  <b>", ""]]
CELLS = [(r, c, v) for r, row in enumerate(ROWS, 2) for c, v in enumerate(row) if v is not None]
ODS = """<o:document-content xmlns:o="{0}office:1.0" xmlns:t="{0}table:1.0" xmlns:x="{0}text:1.0">
<o:body><o:spreadsheet><t:table t:name="Visits">
<t:table-row t:number-rows-repeated="2"><t:table-cell/></t:table-row>
<t:table-row>{1}</t:table-row>
<t:table-row><t:table-cell o:value="1.5"><x:p>1,50</x:p></t:table-cell>
<t:table-cell o:date-value="2019-01-25"/><t:table-cell o:boolean-value="true"/>
<t:table-cell><o:annotation><x:p>A comment</x:p></o:annotation>
<x:p>a <x:s/><x:span>&lt;b</x:span>&gt;</x:p></t:table-cell></t:table-row>
<t:table-row><t:table-cell o:value="2"/><t:covered-table-cell/>
<t:table-cell o:boolean-value="false"/></t:table-row>
<t:table-row t:number-rows-repeated="1000000"><t:table-cell t:number-columns-repeated="16383"/>
<t:table-cell><x:p><x:s/></x:p></t:table-cell></t:table-row>
</t:table></o:spreadsheet></o:body></o:document-content>"""


def write_xlsx(path):
    book = openpyxl.Workbook()
    for row, column, value in CELLS:
        book.active.cell(row + 1, column + 1, value)
    book.active["XFD3001"] = " "
    book.save(path)


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Visits")
    for row, column, value in [*CELLS, (65535, 255, " ")]:
        layout = "yyyy-mm-dd" if isinstance(value, date) else "General"
        sheet.write(row, column, value, xlwt.easyxf(num_format_str=layout))
    book.save(path)


def write_ods(path):
    header = "".join(f"<t:table-cell><x:p>{name}</x:p></t:table-cell>" for name in ROWS[0])
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("content.xml", ODS.format("urn:oasis:names:tc:opendocument:xmlns:", header))


@pytest.fixture
def books(tmp_path):
    writers = {"a.xlsx": write_xlsx, "a.xls": write_xls, "a.ods": write_ods}
    for name, write in writers.items():
        write(tmp_path / name)
    return [tmp_path / name for name in writers]


def read(path):
    return read_sheet(path, is_header=lambda cells: "id" in cells, wanted="id")


def test_a_stray_space_changes_nothing_that_is_read(books):
    for path in books:
        columns = read(path).columns
        assert [column.heading for column in columns] == ROWS[0], path
        assert [column.cells for column in columns] == READ, path
        assert columns[0].places == ["row 4", "row 5"], path


@pytest.mark.skipif(sys.platform != "linux", reason="the peak of memory is read from /proc")
def test_a_stray_space_takes_no_memory(books):
    script = (
        "import sys, pathlib; from canopywatch.io.workbooks import read_workbook\n"
        "for name in sys.argv[1:]: read_workbook(pathlib.Path(name), list)\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    peak_kib = int(subprocess.check_output([sys.executable, "-c", script, *books]))
    assert peak_kib < 200 * 1024


def test_a_damaged_workbook_is_named(books):
    for path in books:
        path.write_bytes(path.read_bytes()[:600])
        with pytest.raises(cw.InputError, match=f"Cannot read .*{path.name}"):
            read(path)
