"""Keeps Python's cycle collector from a deadlock with HDF5.

h5py holds one lock for the whole of a call, and a call that reads a URL waits for the client's own thread.
If the collector runs on that thread and frees any h5py object, it waits for the lock, and neither goes on.
"""

import gc
import threading


def _resume_collector() -> None:
    from h5py._objects import phil

    with phil:
        gc.enable()


def pause_collector_during_hdf5_call() -> None:
    """To be called from inside h5py. The collector runs again once h5py's lock is free."""
    if gc.isenabled():
        gc.disable()
        threading.Thread(target=_resume_collector, daemon=True).start()
