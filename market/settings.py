"""The base of every block in a scenario, and the number types that blocks use."""

import inspect
import sys
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dermarket.grid.errors import suggest

# Above any real power, price or resistance, and low enough that squares and sums stay finite.
LARGEST = 1e15


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=0, le=LARGEST)]
Positive = Annotated[float, BeforeValidator(_not_a_flag), Field(gt=0, le=LARGEST)]
Share = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=0, le=1)]
Whole = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Name = Annotated[str, Field(min_length=1)]


class UnknownKeyError(ValueError):
    """A block holds a key that it does not have."""

    def __init__(self, key: str, advice: str) -> None:
        super().__init__(f"unknown key. {advice}")
        self.key = key


class Settings(BaseModel):
    """Frozen settings in which an unknown key is an error. Field docstrings are the help text."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def __init_subclass__(cls, **keys: Any) -> None:
        # Pydantic has inspect find the docstrings, which would search every loaded module for this.
        if file := getattr(sys.modules.get(cls.__module__), "__file__", None):
            getattr(inspect, "modulesbyfile", {}).setdefault(file, cls.__module__)
        super().__init_subclass__(**keys)

    @model_validator(mode="before")
    @classmethod
    def _keys_are_known(cls, data: Any) -> Any:
        strict = isinstance(data, dict) and cls.model_config["extra"] == "forbid"
        for key in data if strict else ():
            if key not in cls.model_fields:
                raise UnknownKeyError(str(key), suggest(str(key), cls.model_fields))
        return data
