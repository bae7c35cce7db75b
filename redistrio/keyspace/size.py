"""An estimate of the memory that a value takes."""

import gc
import itertools
import sys
from collections import deque

_SEQUENCES = (list, tuple, deque, set)
_DEEPEST = 12


def estimate_size(value: object, samples: int) -> int:
    """Python's own sizes, with each container judged by its first `samples` items (0 for all)."""
    seen: set[int] = set()

    def size_of(item: object, depth: int) -> float:
        if id(item) in seen or depth > _DEEPEST or item is None or callable(item):
            return 0
        seen.add(id(item))
        if isinstance(item, dict):
            parts = [
                part for pair in itertools.islice(item.items(), samples or None) for part in pair
            ]
            scale = 2 * len(item) / max(len(parts), 1)
        elif isinstance(item, _SEQUENCES):
            parts = list(itertools.islice(item, samples or None))
            scale = len(item) / max(len(parts), 1)
        else:
            parts, scale = gc.get_referents(item), 1
        return sys.getsizeof(item) + scale * sum(size_of(part, depth + 1) for part in parts)

    return int(size_of(value, 0))
