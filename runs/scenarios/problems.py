"""Turns a schema violation into one sentence."""

from pydantic import ValidationError

from dermarket.market.settings import UnknownKeyError
from dermarket.runs.readers.memory import MemoryFile

_BLOCK = "a block of keys and values"
_EXPECTED = {
    "float_parsing": "a finite number, such as 12.5",
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "int_type": "a whole number",
    "datetime_from_date_parsing": "a time, such as 2026-05-01T00:00",
    "bool_parsing": "true or false",
    "string_type": "text",
    "list_type": "a list",
    "model_type": _BLOCK,
    "dict_type": _BLOCK,
    "too_short": "at least one item",
    "greater_than_equal": "at least {ge:g}",
    "greater_than": "more than {gt:g}",
    "less_than_equal": "at most {le:g}",
    "less_than": "less than {lt:g}",
    "literal_error": "{expected}",
}


def first_problem(error: ValidationError) -> tuple[list[str], str]:
    """Return the path of the first key at fault, and what to do about it."""
    found = error.errors()[0]
    # Parts in angle brackets name the form that a value took, and are not keys.
    path = [str(part) for part in found["loc"] if not str(part).startswith("<")]
    context = found.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, UnknownKeyError):
        path.append(cause.key)
    if isinstance(cause, ValueError):
        return path, str(cause)
    if found["type"] == "missing":
        return path, "this key is missing. Add it."
    value = str(found["input"])
    value = "nothing" if found["input"] is None else f"'{value[:60]}'"
    if isinstance(found["input"], MemoryFile):
        value = f"a {found['input'].kind}"
    if value.lower() in ("'nan'", "'inf'", "'-inf'"):
        return path, f"expected a finite number, but found {value}."
    series = "<number>" in found["loc"] and path[0] != "ders"
    if series and value.lower().endswith((".csv'", ".xlsx'")):
        return path, f"a series from a file is a block. Write {{file: {found['input']}}}."
    if found["type"] in _EXPECTED:
        return path, f"expected {_EXPECTED[found['type']].format(**context)}, but found {value}."
    return path, f"{found['msg']}, but found {value}."
