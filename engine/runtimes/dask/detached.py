"""Jobs that outlive their client. One task on a worker leads such a job, as a client would.

A published dataset keeps that task, and the data that the job needs, once the client has left.
"""

import pickle
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from . import board, internals
from .ticket import Ticket, new_id
from .waiting import GLANCE

Work = Callable[[Any], dict[str, Any]]  # of a client. It saves the answer, and returns `facts` and `lines` about it
LEADER_PRIORITY = 1000  # it gives its thread back at once


def forget(client: Any, job_id: str) -> None:
    """Let go of an ended job's task and data."""
    with suppress(KeyError):
        client.unpublish_dataset(board.leader_key(job_id))


def _lead(job_id: str, work: bytes) -> None:
    from distributed import worker_client

    with worker_client() as client:
        # Whoever waits for the job reads its error on the board.
        with suppress(Exception, CancelledError), Ticket(client, job_id).in_use() as ticket:
            while not ticket.ask(board.take_over, client.id):
                time.sleep(GLANCE)
            ticket.post()
            ticket.outcome = pickle.loads(work)(client)  # made by `detach`, as Dask itself would pickle it
        forget(client, job_id)


def detach(client: Any, work: Work, name: str, output: str, needs: list[Any]) -> str:
    """Hand `work` to the cluster, and return its id. `needs` has the Dask collections that it refers to."""
    from distributed import futures_of

    job_id = new_id()
    key = board.leader_key(job_id)
    # Until its leader is kept, the job ends with this client, as an attached one does.
    board.ask(client, board.enter, board.new_record(job_id, name, client.id, output))
    leader = client.submit(_lead, job_id, internals.dumps(work), key=key, priority=LEADER_PRIORITY)
    client.publish_dataset([leader, *futures_of(needs)], name=key)
    board.ask(client, board.hand_over, job_id)
    return job_id
