"""Django's own Redis cache backend, and the sessions and page cache on top of it."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from uuid import uuid4

import django
import pytest
from django.conf import settings
from django.core.cache import caches
from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import path
from django.views.decorators.cache import cache_page

from tests.support.waiting import wait_until

settings.configure(
    SECRET_KEY=uuid4().hex,
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    TIME_ZONE=None,  # Any other value is put into the environment of every test.
    USE_TZ=False,
)
django.setup()


def add_to_basket(request, item):
    request.session["basket"] = [*request.session.get("basket", []), item]
    return HttpResponse(",".join(request.session["basket"]))


def log_out(request):
    request.session.flush()
    return HttpResponse()


urlpatterns = [
    path("add/<item>", add_to_basket),
    path("logout", log_out),
    path("report", cache_page(600)(lambda request: HttpResponse(uuid4().hex))),
]


@pytest.fixture
def cache(url):
    backend = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": url}
    with override_settings(CACHES={"default": backend}):
        yield caches["default"]


def test_values_and_versions(cache):
    order = {"total": Decimal("9.90"), "scan": bytes(range(256)) * 1000}
    assert cache.add("order", order)
    assert not cache.add("order", "another")
    assert cache.get_or_set("order", "another") == order

    cache.set_many({"a": 1, "b": [2], "c": None})
    assert cache.get_many(["a", "b", "c", "d"]) == {"a": 1, "b": [2], "c": None}
    cache.delete_many(["a", "c"])
    assert cache.incr_version("b") == 2
    assert cache.get_many(["a", "b", "c"]) == {}
    assert cache.get("b", version=2) == [2]


def test_counters_are_atomic(cache):
    cache.set("visits", 0)
    with ThreadPoolExecutor(4) as pool:
        counts = list(pool.map(lambda _: cache.incr("visits"), range(100)))
    assert sorted(counts) == list(range(1, 101))
    assert cache.decr("visits", 58) == 42


def test_timeouts(cache):
    cache.set_many({"brief": 1, "kept": 2}, timeout=600)
    assert cache.touch("kept", None)
    assert cache.touch("brief", 1)
    wait_until(lambda: not cache.has_key("brief"), "the key to expire")
    assert not cache.touch("brief")
    assert cache.get("kept") == 2


def test_sessions(cache):
    alice, bob = Client(), Client()
    assert alice.get("/add/tea").content == b"tea"
    assert bob.get("/add/jam").content == b"jam"
    assert alice.get("/add/milk").content == b"tea,milk"

    key = alice.session.cache_key
    assert cache.get(key) == {"basket": ["tea", "milk"]}
    alice.get("/logout")
    assert not cache.has_key(key)
    assert bob.get("/add/bread").content == b"jam,bread"


def test_a_page_is_cached_until_the_cache_is_cleared(cache):
    first = Client().get("/report").content
    assert Client().get("/report").content == first
    cache.clear()
    assert Client().get("/report").content != first
