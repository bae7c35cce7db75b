"""A master's record of one replica."""


class Replica:
    deferred_size = 0
