import pytest

from tests.mutation.subject import Subject
from tests.support.threaded import ThreadedServer


@pytest.fixture
def subject(tmp_path):
    settings = {"enable_debug_command": True, "stream_node_max_entries": 3}
    with (
        ThreadedServer(tmp_path, wall=lambda: 1000.0, **settings) as server,
        Subject(server, tmp_path) as subject,
    ):
        yield subject
