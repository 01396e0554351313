"""Whether this container's daemon lives, or with --ready whether /healthz says that it is ready.

It shares the cores with the rounds being timed, so it does without urllib's many imports.
"""

import socket
import sys

try:
    with socket.create_connection(("127.0.0.1", 9470), timeout=4) as daemon:
        if "--ready" in sys.argv:
            daemon.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            answer = daemon.makefile("rb").read()
            sys.exit(answer.split()[1:2] != [b"200"])
except OSError as error:
    sys.exit(str(error))
