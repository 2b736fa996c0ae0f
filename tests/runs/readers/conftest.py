import pytest
from openpyxl import Workbook

from dermarket.runs.readers.series import SeriesFile, read_series


@pytest.fixture
def write(tmp_path):
    """Write text or bytes as they are, or a dict of sheets as a workbook, and return the path."""

    def write(content, name=None):
        path = tmp_path / (name or ("in.xlsx" if isinstance(content, dict) else "in.csv"))
        if isinstance(content, dict):
            book = Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def series(write):
    """Read a file's content as a series."""
    return lambda content, kind=SeriesFile, **keys: read_series(kind(file=write(content), **keys))
