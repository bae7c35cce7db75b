"""fakeredis's TcpFakeServer, with as much of redis-server's command line as the benchmarks use."""

import sys

from fakeredis import TcpFakeServer

if __name__ == "__main__":
    TcpFakeServer.request_queue_size = 511
    server = TcpFakeServer(("127.0.0.1", int(sys.argv[sys.argv.index("--port") + 1])))
    print("Ready to accept connections", flush=True)
    server.serve_forever()
