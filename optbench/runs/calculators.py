"""The calculators that a command runs, or whose stored results it scores."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from optbench.engines.base import EngineSpec
from optbench.errors import InputError
from optbench.store.schema import Body

if TYPE_CHECKING:
    from optbench.workers.probe import Probe


@dataclass(frozen=True)
class Calculator:
    """A calculator and its job. Without a `spec`, only its stored results can be scored."""

    job: str | Body  # its id in the store, or a job to find or enter there
    label: Body  # its name and level, and what followed --calc
    spec: EngineSpec | None = None
    probe: Probe | None = None
    tuned_on: tuple[str, ...] = ()  # the conformers of molecules that it was fine-tuned on

    @property
    def on_cpu(self) -> bool:
        """Whether it leaves the GPUs alone."""
        return self.probe is None or self.probe.devices == ("cpu",)


@dataclass(frozen=True)
class AbsentCalculator:
    """A calculator that is not on this machine, but whose results may be in the store."""

    text: str
    error: InputError
