"""Places on Earth, kept in a sorted set whose scores are geohashes.

    geometry   geohashes, distances, circles and boxes, and the cells that cover them
    query      parsing points, units and options, and running a search
    commands   the handlers

Results equal Redis's to the last digit, so the order of floating-point operations matters here.
"""
