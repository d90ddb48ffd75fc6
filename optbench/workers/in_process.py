"""The pool of a live model, whose jobs run in the caller's own process and thread.

The thread matters: the current GPU and its stream belong to it, and Ctrl-C reaches only the main
one. A job here has no time-out.
"""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from optbench import machine
from optbench.engines.importing import describe
from optbench.engines.live import LiveModel
from optbench.errors import MachineError, OptbenchError
from optbench.workers.pool import Pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.worker import EngineNotes


class InProcessPool(Pool):
    """A pool that runs a live model's jobs one at a time, while that model is in use."""

    def __init__(self, resources: Resources, model: LiveModel) -> None:
        self.resources, self.backend = resources, _InProcessBackend(model)


class _InProcessBackend:
    def __init__(self, model: LiveModel) -> None:
        self._model = model

    def capacity(self) -> int:
        return 1

    def share(self) -> int:
        return machine.usable_memory()

    most_memory = share

    def start(self, job: Job, on_item: Callable[[Any], None]) -> Future[None]:
        done: Future[None] = Future()
        try:
            # The store's path may be relative, and a model may change the working directory.
            with contextlib.chdir("."):
                self._run(job, on_item)
        except OptbenchError as error:
            done.set_exception(error)
        except Exception as error:
            done.set_exception(MachineError(describe(error), traceback.format_exc()))
        else:
            done.set_result(None)
        return done

    def _run(self, job: Job, on_item: Callable[[Any], None]) -> None:
        for item in job.function(*job.arguments):
            if item is not None:
                if (engine := self._model.engine) and engine.notes:
                    on_item(EngineNotes(engine.notes))
                    engine.notes.clear()
                on_item(item)

    def close(self) -> None:
        """No job outlasts its `start`."""
