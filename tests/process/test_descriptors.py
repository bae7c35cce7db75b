import resource
from functools import partial


def limited_to(soft, hard):
    return partial(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))


def test_the_limit_is_raised_as_far_as_it_goes_and_the_rest_is_reported(start):
    server = start("--maxclients", 500, preexec_fn=limited_to(64, 200))
    assert server.connect().setting("maxclients") == "168"
    assert "Increased maximum number of open files to 200 (it was" in server.log
    assert "You requested maxclients of 500 requiring at least 532 max file" in server.log
    assert "Current maximum open files is 200. maxclients has been reduced to 168" in server.log
