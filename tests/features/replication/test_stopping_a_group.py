"""conf/replicated.conf under a supervisor that sends SIGTERM, and SIGKILL some time later."""

import pytest

from tests.features.replication.group import Member, Writer
from tests.support.replication import in_step
from tests.support.waiting import wait_until


@pytest.mark.parametrize(
    "turns",
    [[[1], [0]], [[0], [1]]],
    ids=["replica-then-master", "master-first"],
)
def test_it_comes_back_with_one_master_and_every_confirmed_write(start, folders, turns):
    first = Member(start, folders(), "--shutdown-timeout", 1)
    members = [first]
    for _ in range(sum(map(len, turns)) - 1):
        members.append(Member(start, folders(), "--shutdown-timeout", 1, master=first))
    in_step(*members)

    with Writer(lambda: first.port) as writer:
        writer.wait_for_more()
        for turn in turns:
            for number in turn:
                members[number].terminate()
            for number in turn:
                members[number].kill_after_grace()

    for member in members:
        member.start()
    master = wait_until(lambda: next((each for each in members if each.is_master), None))
    in_step(master, *(each for each in members if each is not master))
    assert [each for each in members if each.is_master] == [master]
    assert not any(writer.missing_from(member) for member in members)
