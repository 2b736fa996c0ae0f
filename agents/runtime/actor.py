"""A Mesa agent that acts only when a message reaches it."""

from collections.abc import Callable
from typing import Any, TypeVar

import mesa

Handler = Callable[[Any, Any, Any], Any]
H = TypeVar("H", bound=Handler)

_HANDLERS: dict[tuple[type, type], Handler] = {}
_MAIL_HANDLERS: dict[tuple[type, type, bool], Handler] = {}


class Responder:
    """Something that answers messages. Each kind that it understands has one handler.

    Handlers stand beside their messages, so a new protocol adds a file and edits no class.
    """

    @classmethod
    def answers(cls, kind: type) -> Callable[[H], H]:
        """Return a decorator that makes a function this class's handler for messages of `kind`.

        A member of a group is called as `handler(agent, message, rows)`, and a named agent as
        `handler(agent, message, sender)`. The result is the answer.
        """

        def register(handler: H) -> H:
            _HANDLERS[cls, kind] = handler
            return handler

        return register

    @classmethod
    def receives(cls, kind: type, *, returned: bool = False) -> Callable[[H], H]:
        """Return a decorator that makes a function this class's handler for mail of `kind`.

        It is called as `handler(agent, mail, rows)`, and yields or returns the `Mail` that the
        agent sends, if any. With `returned` it gets the agent's own mail that never got through.
        """

        def register(handler: H) -> H:
            _MAIL_HANDLERS[cls, kind, returned] = handler
            return handler

        return register

    def read(self, mail: Any, rows: Any) -> list[Any]:
        """Hand `mail` to its handler, and return the mail that the agent sends in turn."""
        kind = type(mail.message)
        for base in type(self).__mro__:
            if handler := _MAIL_HANDLERS.get((base, kind, mail.returned)):
                return list(handler(self, mail, rows) or ())
        if mail.returned:
            return []
        raise TypeError(f"{type(self).__name__} has no handler for {kind.__name__} mail")

    @classmethod
    def handler(cls, kind: type) -> Handler:
        """Return the handler for messages of `kind`, this class's own or an inherited one."""
        for base in cls.__mro__:
            if (base, kind) in _HANDLERS:
                return _HANDLERS[base, kind]
        raise TypeError(f"{cls.__name__} has no handler for {kind.__name__} messages")


class Actor(Responder, mesa.Agent):  # type: ignore[misc]
    """The base of every agent."""
