"""A job that any process can do a part of, such as writing from a store that all of them can read."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..model.comm import SHARED_ERRORS
from .local import communicator
from .pieces import OnWorkers

T = TypeVar("T")
Share = tuple[int, int]  # which one, and of how many
Deal = Callable[[Callable[[Share], None]], object]  # has a job done for each share
SHARES_A_THREAD = 2  # on Dask. Each costs a start, but few would leave workers idle at the end


def shared_out(lead: Callable[[Deal], T], comm: Any, client: Any) -> T:
    """Runs `lead` in one process, which may deal out jobs to all the ranks or the workers."""
    if client is not None:
        count = SHARES_A_THREAD * max(1, sum(client.nthreads().values()))
        return lead(lambda job: OnWorkers(((i, count) for i in range(count)), client).map(job).gathered())
    with communicator(comm) as ranks:

        def deal(job: Any) -> None:
            job = ranks.broadcast(job) if ranks.rank == 0 else job
            ranks.together(lambda: job((ranks.rank, ranks.size)))

        def leading() -> T:
            try:
                return lead(deal)
            finally:
                ranks.broadcast(None)

        def following() -> None:
            failure = None
            while job := ranks.broadcast(None):
                try:
                    deal(job)
                except SHARED_ERRORS as error:  # the leader has it too, and is about to say that no job follows
                    failure = error
            if failure:
                raise failure

        return cast(T, ranks.broadcast(ranks.together(following if ranks.rank else leading)))
