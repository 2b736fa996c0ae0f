"""What a control is: a scenario key that the page can set, and when it does."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from dermarket.runs.dashboard import conditions as when
from dermarket.runs.dashboard.conditions import every
from dermarket.runs.dashboard.notations import Notation
from dermarket.runs.scenarios.scenario import Scenario

SWITCH = ("off", "on")  # the choices of a control that leaves out a whole block, or adds it


class Control(NamedTuple):
    """A scenario key that the page can set. It is offered if the scenario has it and it applies.

    If it ceases to apply, its key goes back to the default.
    """

    key: str
    label: str
    unit: str = ""
    applies: when.Condition = when.ALWAYS
    names: Iterable[str] | Callable[[], Iterable[str]] = ()  # where the schema lists none
    most: float | None = None  # a limit of the page, beyond the schema's
    help: str = ""  # in place of the schema's
    suggest: Callable[[Scenario], object] | None = None  # for an unset key that comes to apply
    clears: str = ""  # a key that cannot stand beside this one
    blank: str = ""  # what it means to leave the key unset
    words: bool = False  # whether it takes a name, which the schema checks, and not only a number
    notation: Notation | None = None  # of a list that is typed


def in_block(block: str, applies: when.Condition, *controls: Control) -> list[Control]:
    """Return the controls of one block, none of which applies unless `applies` holds."""
    return [
        one._replace(key=f"{block}.{one.key}", applies=every(applies, one.applies))
        for one in controls
    ]
