"""A job's entry on the board, as its client keeps it up to date."""

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from ...data.places import redacted
from . import board

ID_DIGITS = 8


class Ticket:
    def __init__(self, client: Any, job_id: str) -> None:
        self.client, self.id = client, job_id
        self.outcome: dict[str, Any] | None = None  # what a detached job leaves for whoever waits for it

    @classmethod
    def attached(cls, client: Any, name: str) -> "Ticket":
        """Of a new job that ends when this client leaves."""
        ticket = cls(client, new_id())
        board.ask(client, board.enter, board.new_record(ticket.id, name, client.id))
        return ticket

    def ask(self, function: Callable[..., Any], *args: Any) -> Any:
        """One of the board's functions, for this job."""
        return board.ask(self.client, function, self.id, *args)

    def post(self, **fields: Any) -> None:
        """Raises CancelledError if some client has asked for that."""
        if self.ask(board.update, fields):
            raise CancelledError("the job was cancelled")

    def _end(self, state: str, **fields: Any) -> None:
        with suppress(Exception):  # the client may be closed, and the board then knows
            self.ask(board.end, state, fields)

    @contextmanager
    def in_use(self) -> Iterator["Ticket"]:
        """All that this thread runs on the cluster in the block is this job. Its end is posted afterwards."""
        token = current.set(self)
        try:
            yield self
        except (CancelledError, KeyboardInterrupt):
            self._end(board.CANCELLED)
            raise
        except BaseException as error:
            self._end(board.FAILED, error=[type(error).__name__, redacted(str(error))])
            raise
        else:
            self._end(board.DONE, outcome=self.outcome)
        finally:
            current.reset(token)


current: ContextVar[Ticket | None] = ContextVar("ticket", default=None)


def new_id() -> str:
    return uuid.uuid4().hex[:ID_DIGITS]
