"""Places on Earth, kept in a sorted set whose scores are geohashes.

    grid       from a point to its cell and score, and back
    shapes     distances, circles and boxes, and the cells that cover them
    notation   points, lengths and units as requests and replies write them
    places     the commands on members that are named
    query      the options of a search, and finding what it asks for
    search     the commands that look for members in an area

Results equal Redis's to the last digit, so the order of floating-point operations matters here.
"""
