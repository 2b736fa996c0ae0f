"""The YAML of a scenario: parsing it, changing dotted keys, and finding a key's line."""

from collections.abc import Sequence
from typing import Any

import yaml

from dermarket.grid.errors import InputError, suggest

_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"


class _Loader(yaml.SafeLoader):
    """Leaves scalars as typed for the schema to convert, so `007` and `no` stay ids."""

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
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or getattr(error, "reason", "unreadable")
        raise InputError(
            f"{where}: not valid YAML: {problem}. Check the keys, brackets and indentation there."
        ) from None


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
