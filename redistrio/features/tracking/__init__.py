"""Client-side caching: who has read which keys, and telling them of changes."""
