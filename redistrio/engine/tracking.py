"""Client-side caching: who has read which keys, and telling them of changes."""

from redistrio.engine.engine import Engine
from redistrio.log import Log


class Tracking:
    def __init__(self, engine: Engine, log: Log) -> None:
        self._engine = engine
