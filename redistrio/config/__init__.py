"""Settings: their declarations, and the redis.conf format.

Start with `Config` in `settings.py`. `files.py` reads redis.conf, and `rewrite.py` writes it.
"""
