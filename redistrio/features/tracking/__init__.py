"""Client-side caching: who has read which keys, and telling them of changes.

mode            what a client has asked for with CLIENT TRACKING
readers         who has read each key
prefixes        who listens to each prefix, in BCAST mode
invalidations   from a change to the messages about it
tracking        switching it on and off, and seeing what clients read
"""

from redistrio.features.tracking.feature import Tracking

__all__ = ["Tracking"]
