"""The parts of this package, put together."""

from redistrio.engine.engine import Engine
from redistrio.log import Log


class Scripting:
    def __init__(self, engine: Engine, log: Log) -> None:
        self._engine = engine
