"""The parts of this package, put together."""

from redistrio.engine.durability.durability import Durability
from redistrio.engine.engine import Engine
from redistrio.log import Log


class MemoryManagement:
    def __init__(self, engine: Engine, durability: Durability, log: Log) -> None:
        self._engine = engine
