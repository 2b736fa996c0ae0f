"""DataFrames, Series, graphs and pandapower nets in place of files.

Each becomes the content of the file that a saved result holds for it, and the readers get that. So
an object passes the checks that a file does, and a saved run gives the same numbers again.
"""

import csv
import hashlib
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from dermarket.grid.errors import InputError

if TYPE_CHECKING:
    _ConcretePath = Path
else:
    _ConcretePath = type(Path())  # before Python 3.12, Path itself cannot be a base


class MemoryFile(_ConcretePath):
    """A file that is on no disk. It goes by its scenario key, and equals any of the same content.

    It is a Path, so that it fits wherever a scenario names a file.
    """

    key: str
    kind: str  # such as "DataFrame", or "file" for one that was uploaded
    content: bytes
    labels: Sequence[Any]  # a table's index
    _suffix: str
    _digest: str

    @classmethod
    def of(
        cls, key: str, kind: str, suffix: str, content: bytes, labels: Sequence[Any] = ()
    ) -> Self:
        """Return the file for the object at `key`."""
        file = cls("memory")
        file.key, file.kind, file.content, file.labels = key, kind, content, labels
        file._suffix, file._digest = suffix, hashlib.sha256(content).hexdigest()
        return file

    @property
    def name(self) -> str:
        """Its key, which is what messages call it."""
        return self.key

    @property
    def suffix(self) -> str:
        """The suffix of its format."""
        return self._suffix

    @property
    def saved_name(self) -> str:
        """Its name in a result folder."""
        stem = re.sub(
            r"[^A-Za-z0-9_]+", "-", self.key.removesuffix(".file").removesuffix(self.suffix)
        )
        return stem[:100].strip("-") + self.suffix

    def resolve(self, strict: bool = False) -> Self:
        """Return itself, since no other path leads to it."""
        return self

    def row_on(self, line: int) -> str:
        """Name the table's row that begins on `line` of the content."""
        rows = self._rows()
        for row, _ in enumerate(islice(rows, len(self.labels))):
            if rows.line_num + 1 == line:
                return f"row {self.labels[row]}"
        return "the header"

    def __iter__(self) -> Iterator[str]:
        """Yield a Series' values, for a key that takes a plain list, such as one of ids."""
        if self.kind != "Series":
            raise TypeError(f"a {self.kind} is not a list")
        return (row[-1] for row in islice(self._rows(), 1, None))

    def _rows(self) -> Any:
        return csv.reader(io.StringIO(self.content.decode(), newline=""))

    def __str__(self) -> str:
        return self.key

    def __repr__(self) -> str:
        return f"<{self.kind} {self.key}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MemoryFile) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.key, self.kind, self.suffix, self.content, self.labels)

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextmanager
def naming_rows(files: Iterable[Path]) -> Iterator[None]:
    """Have an error about a DataFrame or Series name its rows, where one about a file has lines."""
    try:
        yield
    except InputError as error:
        for file in files:
            is_table = (
                isinstance(file, MemoryFile) and file.suffix == ".csv" and file.kind != "file"
            )
            if is_table and str(error).startswith((f"{file}:", f"{file},")):
                raise InputError(_in_rows(str(error), file)) from None
        raise


def _in_rows(message: str, file: Any) -> str:
    def reword(found: re.Match[str]) -> str:
        if found["line"]:
            return str(file.row_on(int(found["line"])))
        return f"the {file.kind}" if found[0] == "the file" else found[0]

    # What stands in quotes is the user's own text.
    return re.sub(r"(?<!\w)'[^']*'|\bline (?P<line>\d+)|\bthe file\b", reword, message)
