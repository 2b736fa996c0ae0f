"""The YAML of a scenario: parsing it, changing dotted keys, and finding a key's line."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import yaml

from dermarket.grid.errors import InputError, suggest
from dermarket.runs.readers import limits

_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
_SHORTEN = "Write the scenario out plainly, and put long series in CSV files."


class _LimitError(Exception):
    """Holds a line, and the limit that the text passes there."""


def _children(node: yaml.Node | None) -> list[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [child for pair in node.value for child in pair]
    return list(node.value) if isinstance(node, yaml.SequenceNode) else []


class _Loader(yaml.SafeLoader):
    """Leaves scalars as typed for the schema to convert, so `007` and `no` stay ids."""

    def __init__(self, text: str) -> None:
        # Text pasted from a web page or a chat: a code fence, and no-break spaces around keys.
        text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)
        layout = r"(?m)^[ \xa0-]+|[ \xa0]*[:,][ \xa0]*"
        if "\xa0" in text:
            text = re.sub(layout, lambda found: found[0].replace("\xa0", " "), text)
        super().__init__(text)
        self._depth = 0
        self._values = 0  # so far, with every alias written out
        self._extents: dict[int, tuple[int, int]] = {}  # the values and levels in each whole node

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        """Count as we go, so that a small text cannot unfold into a vast or endless one."""
        event = self.peek_event()  # type: ignore[no-untyped-call]
        line, before = event.start_mark.line + 1, self._values
        self._check(line, 0)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if isinstance(event, yaml.AliasEvent):
            if id(node) not in self._extents:
                raise _LimitError(line, f"the alias *{event.anchor} is inside its own anchor")
            self._values += self._extents[id(node)][0]
        else:
            self._values += 1
            levels = max((self._extents[id(child)][1] + 1 for child in _children(node)), default=0)
            self._extents[id(node)] = self._values - before, levels
        self._check(line, self._extents[id(node)][1])
        return node

    def _check(self, line: int, levels: int) -> None:
        if self._depth + levels > limits.YAML_DEPTH:
            raise _LimitError(line, f"nested past the limit of {limits.YAML_DEPTH} levels")
        if self._values > limits.YAML_VALUES:
            problem = f"past the limit of {limits.YAML_VALUES:,} values, with aliases written out"
            raise _LimitError(line, problem)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                problem = f"the key '{key.value}' appears twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value if isinstance(key, yaml.ScalarNode) else None)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag in (_NULL, _MERGE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def parse(text: str, source: str) -> Any:
    """Return the plain data of a YAML text."""
    if len(text) > limits.YAML_BYTES:
        raise InputError(
            f"{source}: past the limit of {limits.YAML_BYTES / 1e6:.0f} MB for YAML. {_SHORTEN}"
        )
    try:
        return yaml.load(text, _Loader)
    except _LimitError as error:
        raise InputError(f"{source}, line {error.args[0]}: {error.args[1]}. {_SHORTEN}") from None
    except (ValueError, LookupError, AttributeError):  # PyYAML's answers to `!!int x` and the like
        raise InputError(f"{source}: a value does not fit its `!!` tag. Remove the tag.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or getattr(error, "reason", "unreadable")
        advice = "Check the keys, brackets and indentation there."
        if "'\\t'" in str(problem):
            advice = "Use spaces in place of tabs."
        raise InputError(f"{where}: not valid YAML: {problem}. {advice}") from None


def set_key(data: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a key such as `market.step`. An item of a list goes by its number or its id."""
    *path, last = dotted.split(".")
    block: Any = data
    for depth, key in enumerate(path):
        place = _place(block, key, dotted)
        if isinstance(block, dict) and block.get(place) is None:
            block[place] = {}
        if not isinstance(block[place], dict | list):
            raise InputError(
                f"cannot set {dotted}: {'.'.join(path[: depth + 1])} is '{block[place]}', not a "
                "block. Set the whole of it."
            )
        # A copy, because a YAML alias may show the same block in another place.
        block[place] = block[place].copy()
        block = block[place]
    block[_place(block, last, dotted)] = value


def numbered(data: Any, dotted: str) -> str:
    """Return a dotted key with each id in a list replaced by its item's number."""
    parts = dotted.split(".")
    with suppress(InputError, LookupError, TypeError):  # a later change may have removed the key
        for depth, key in enumerate(parts):
            place = _place(data, key, dotted)
            parts[depth], data = str(place), data[place]
    return ".".join(parts)


def _place(block: dict[str, Any] | list[Any], key: str, dotted: str) -> Any:
    if isinstance(block, dict):
        return key
    places = {str(item.get("id")): n for n, item in enumerate(block) if isinstance(item, dict)}
    places |= {str(number): number for number in range(len(block))}
    if key not in places:
        raise InputError(
            f"cannot set {dotted}: the list has no item '{key}'. {suggest(key, places)}"
        )
    return places[key]


def line_of(text: str, path: Sequence[str]) -> int | None:
    """Return the line of the key at `path`, or of as much of the path as the text has."""
    node, line = yaml.compose(text, _Loader), None
    for key in path:
        if isinstance(node, yaml.MappingNode):
            children = {str(name.value): (name, value) for name, value in node.value}
        elif isinstance(node, yaml.SequenceNode):
            children = {str(number): (item, item) for number, item in enumerate(node.value)}
        else:
            break
        if key not in children:
            break
        name, node = children[key]
        line = name.start_mark.line + 1
    return line
