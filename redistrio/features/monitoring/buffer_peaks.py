"""The largest buffers that clients have had in the last few seconds."""

from redistrio.core.client import Client
from redistrio.core.feature import InfoFields
from redistrio.keyspace.clock import Clock

_SECONDS = 8


class BufferPeaks:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._by_second: dict[int, tuple[int, int]] = {}

    def note(self, client: Client) -> None:
        second = self._clock.ms // 1000
        if second not in self._by_second:
            self._by_second = self._recent()
        most_in, most_out = self._by_second.get(second, (0, 0))
        self._by_second[second] = (
            max(most_in, client.requests.buffered),
            max(most_out, client.link.unsent_size),
        )

    def report(self) -> InfoFields:
        most_in, most_out = map(max, zip((0, 0), *self._recent().values(), strict=True))
        return {
            "client_recent_max_input_buffer": most_in,
            "client_recent_max_output_buffer": most_out,
        }

    def _recent(self) -> dict[int, tuple[int, int]]:
        now = self._clock.ms // 1000
        return {at: sizes for at, sizes in self._by_second.items() if 0 <= now - at < _SECONDS}
