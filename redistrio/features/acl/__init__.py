"""Access control lists: users, their passwords and what they may do.

`users.py` has the model and `rules.py` its text form. `access.py` checks clients against it, and
`feature.py` changes it.
"""
