from redistrio.formats.aof.manifest import AofError, Manifest
from tests.mutation.mutator import allocating_little, check_mutants, mutate
from tests.mutation.subject import INCREMENT, WRITES
from tests.support.rdb_bytes import rdb_file, record
from tests.support.wire import pack, words

PREAMBLE = rdb_file(record(0, b"old", b"\1v"))
TRANSACTION = b"".join(map(pack, ["SELECT 1", "MULTI", "SET a 1", "RPUSH b x y", "EXEC"]))
COMMANDS = b"#TS:1700000000\r\n" + TRANSACTION + pack("INCR a") + TRANSACTION
MANIFESTS = [
    b"file a.1.base.rdb seq 1 type b\nfile a.1.incr.aof seq 1 type i\n",
    b"# note\nfile a.3.base.rdb seq 3 type b\nfile a.2.base.rdb seq 2 type h\n"
    b"file a.4.incr.aof seq 4 type h\nfile a.5.incr.aof seq 5 type i\n"
    b'type i seq 6 file "a.6.incr.aof" later field\n',
    b'file "a \\xe9\\".aof" seq 1 type b\n',
    b"file %b seq 1 type b\n" % (b"\xe9" * 250),
]


def replays(subject, content):
    before, folder = subject("DEBUG DIGEST"), subject.lay_out_aof(content)
    if not subject.accepts("DEBUG LOADAOF"):
        assert subject("DEBUG DIGEST") == before
        assert (folder / INCREMENT).read_bytes() == content
        return False
    # What was cut off has to be in a side file.
    pieces = sorted(folder.glob(f"{INCREMENT}*"))
    assert b"".join(path.read_bytes() for path in pieces) == content
    subject.check_data_is_usable()
    return True


def test_framing(subject):
    check_mutants([COMMANDS, PREAMBLE + COMMANDS], lambda data: replays(subject, data), 100)


def test_arguments(subject):
    def mutate_an_argument(requests, random):
        requests = [list(request) for request in requests]
        request = random.choice(requests)
        at = random.randrange(len(request))
        request[at] = mutate(request[at], random)
        return b"".join(pack(*request) for request in requests)

    requests = [words(line) for line in WRITES]
    middle = WRITES.index("SELECT 2")
    halves = [requests[:middle], requests[middle:]]
    check_mutants(halves, lambda data: replays(subject, data), 40, mutate=mutate_an_argument)


def test_manifest():
    def is_accepted(content):
        try:
            with allocating_little():
                manifest = Manifest.parse(content)
        except AofError:
            return False
        assert not manifest.live or Manifest.parse(manifest.encode()) == manifest
        # A rewrite must not write over a listed file, and its manifest has to load.
        base, increment = manifest.next_base("a", is_rdb=True), manifest.next_increment("a")
        rewritten = manifest.rebased(base, increment)
        assert Manifest.parse(rewritten.encode()) == rewritten
        assert {*manifest.live} <= {*rewritten.history}
        return True

    check_mutants(MANIFESTS, is_accepted, 1500)
