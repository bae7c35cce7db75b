"""The parts of this package, put together."""

from redistrio.engine.engine import Engine
from redistrio.log import Log
from redistrio.persistence.disk import Disk


class AccessAdministration:
    def __init__(self, engine: Engine, disk: Disk, log: Log) -> None:
        self._engine = engine
