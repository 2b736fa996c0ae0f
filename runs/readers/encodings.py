"""Turns a file's bytes into text."""

import codecs
import re
import unicodedata
from pathlib import Path

from dermarket.grid.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[\ufffdƒ†‡ˆ‰‹›˜¤¦¨¬¯¶¸ðÐþÞýÝŠšŽžŸ]|[£¥¹¼½¾][a-z]|[a-ln-z][³¹¿]|³[a-z]"
)


def decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, with accents composed, and its encoding if that is worth a mention."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(data) or "utf-8"
    try:
        text = data.decode(name)
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        if marked or encoding or _UTF8_LETTER.search(data) or _NOT_WESTERN.search(text):
            raise _undecodable(path, data, error) from None
        name = "cp1252 (assumed)"
    return unicodedata.normalize("NFC", text), "" if name.startswith("utf-8") else name


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:200]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 3:
            return name
    return None


def _undecodable(path: Path, data: bytes, error: UnicodeDecodeError) -> InputError:
    line = data.count(b"\n", 0, error.start) + 1
    problem = f"{path}, line {line}: the text is not in the encoding {error.encoding}."
    if path.suffix.lower() in (".yaml", ".yml"):
        return InputError(f"{problem} Save the file as UTF-8.")
    return InputError(
        f"{problem} Save the file as UTF-8, or name its `encoding` in the scenario, as in "
        f"`files: [{{file: {path.name}, encoding: cp1250}}]`. Windows uses cp1252 in Western "
        "Europe, cp1250 in Central Europe, cp1251 for Cyrillic, cp1253 for Greek, gbk for Chinese, "
        "cp932 for Japanese and cp949 for Korean."
    )
