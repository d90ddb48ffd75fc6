"""Neural network potentials, run from their checkpoints in plain PyTorch."""

from __future__ import annotations

from optbench.engines.base import Engine, EngineSpec, Hardware, Traits, from_pip

TRAITS = Traits(from_pip("torch"), uses_device=lambda spec: True, slow_to_load=True, trainable=True)


def create(spec: EngineSpec, hardware: Hardware) -> Engine:
    """Return the engine for the checkpoint in `spec.file`, whatever its architecture."""
    from optbench.engines.neural.engine import NeuralEngine

    return NeuralEngine(spec, hardware)
