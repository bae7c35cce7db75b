import hashlib

from tests.support.expect import Error, Pattern
from tests.support.waiting import wait_until

ENDLESS = "while true do end"
# It needs DEBUG SET-DISABLE-DENY-SCRIPTS. A busy server still takes HELLO 2 SETNAME enough.
UNTIL_TOLD = "repeat until redis.call('CLIENT', 'LIST'):find('name=enough')"
BUSY = Error(
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
)


def sha(body):
    return hashlib.sha1(body.encode()).hexdigest()


def check(session, body, expected, *keys):
    __tracebackhide__ = True
    session.check(["EVAL", body, len(keys), *keys], expected)


def check_raises(session, body, message, line=1):
    __tracebackhide__ = True
    check(session, body, Error(f"{message} script: {sha(body)}, on @user_script:{line}."))


def error_with(text):
    return Pattern(
        f"error_with({text!r})", lambda actual, _: isinstance(actual, Error) and text in actual.text
    )


def library(body, *, name="lib", function="f", flags=""):
    """The source of a library with one function."""
    return (
        f"#!lua name={name}\nredis.register_function{{function_name='{function}',"
        f" flags={{{flags}}}, callback=function(keys, args) {body} end}}"
    )


def wait_until_busy(observer):
    wait_until(lambda: isinstance(observer("PING"), Error), "the server to be busy")
