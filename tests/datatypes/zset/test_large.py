"""Past a thousand members, the order is kept in another structure."""

from random import Random

from tests.support.expect import pairs


def test_ranks_hold_while_a_set_grows_and_shrinks(r):
    random, scores = Random(1), {}
    for _ in range(8):
        batch = {f"m{random.randrange(9000)}": float(random.randrange(500)) for _ in range(600)}
        r("ZADD", "z", *(word for name in batch for word in (int(batch[name]), name)))
        scores |= batch
        items = sorted(scores.items(), key=lambda item: (item[1], item[0]))
        at = random.randrange(len(items) - 50)
        r.check(f"ZRANK z {items[at][0]}", at)
        r.check(f"ZCOUNT z (100 {at}", sum(100 < score <= at for score in scores.values()))
        r.check(f"ZRANGE z inf 0 BYSCORE REV LIMIT {at} 9 WITHSCORES", pairs(*items[::-1][at:][:9]))
        r.check(f"ZREMRANGEBYRANK z {at} {at + 19}", 20)
        del items[at : at + 20]
        r.check("ZPOPMAX z", list(items.pop()))
        r.check(f"ZREM z {items.pop(at)[0]}", 1)
        scores = dict(items)
    r.check("COPY z twin", 1)
    r.check("ZREMRANGEBYRANK z 1 -1", len(items) - 1)
    r.check("ZRANGE z 0 -1 WITHSCORES", pairs(items[0]))
    r.check("ZRANGE twin 0 -1 WITHSCORES", pairs(*items))


def test_names_in_a_large_set(r):
    r.check(["ZADD", "z", *(word for number in range(3000) for word in (0, f"{number:04}"))], 3000)
    r.check("ZRANGEBYLEX z (0999 + LIMIT 1000 2", ["2000", "2001"])
    r.check("ZADD z 1 last", 1)
    r.check("ZLEXCOUNT z [1 (2", 1000)
