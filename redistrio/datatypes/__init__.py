"""The data types, each in a folder with its value, its commands, and its RDB and AOF forms.

`registry` lists them. The other modules here are what several types share.
"""
