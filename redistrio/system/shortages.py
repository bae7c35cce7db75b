"""Recognising that an exception comes from a lack of memory, threads or descriptors."""

import errno

_OUT_OF_MEMORY = "out of memory"
_BY_ERRNO = {
    errno.ENOMEM: _OUT_OF_MEMORY,
    errno.ENOBUFS: _OUT_OF_MEMORY,
    errno.EMFILE: "too many open files; see 'ulimit -n'",
    errno.ENFILE: "too many open files in the system",
    errno.EAGAIN: "too many processes or threads; see 'ulimit -u'",
}
# The loader of shared libraries and `threading` report only a text.
_BY_TEXT = {
    "failed to map segment": _OUT_OF_MEMORY,
    "cannot map zero-fill pages": _OUT_OF_MEMORY,
    "annot allocate memory": _OUT_OF_MEMORY,
    "Too many open files": _BY_ERRNO[errno.EMFILE],
    "can't start new thread": "no new thread can be started",
}


def describe_shortage(error: BaseException) -> str | None:
    """One line that says why the server cannot start, or None if the error is of another kind."""
    what = _what_is_lacking(error)
    return what and f"Can't start the server: {what}"


def _what_is_lacking(error: BaseException) -> str | None:
    if isinstance(error, MemoryError):
        return _OUT_OF_MEMORY
    if isinstance(error, OSError) and error.errno in _BY_ERRNO:
        return _BY_ERRNO[error.errno]
    if isinstance(error, ImportError | RuntimeError | OSError):
        for text, what in _BY_TEXT.items():
            if text in str(error):
                return what
    inner = error.exceptions if isinstance(error, BaseExceptionGroup) else [error.__cause__]
    return next(filter(None, (_what_is_lacking(each) for each in inner if each)), None)
