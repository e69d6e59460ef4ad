"""The agent, noting every key, token and secret that it is sent in the file `SPY_FILE`."""

import logging
import os

from twinveil_agent.cli import main
from twinveil_agent.server import agent
from twinveil_agent.volume import connection
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.codec import decode

_SECRETS = ("secret", "token", "link", "pad_key", "matrix_key", "permutation_key")


def _decode(frame):
    message = decode(frame)
    with open(os.environ["SPY_FILE"], "a") as file:
        for kind in _SECRETS:
            if value := getattr(message, kind, None):
                print(kind, value.hex(), file=file)
    if os.path.exists(os.environ["SPY_PLANT"]):
        _plant(message)
    return message


def _plant(message):
    """The mistakes that the log's allow-list cannot prevent."""
    log = logging.getLogger("twinveil_agent.volume.reads")
    if isinstance(message, m.Begin):
        log.debug("session begun", extra={"detail": message.pad_key.hex()})
        log.debug(f"token {message.token!r}")
    if isinstance(message, m.Reads):
        offset = int.from_bytes(message.reads[0][3][:4], "little")
        log.debug("read", extra={"count": offset})


if __name__ == "__main__":
    agent.decode = connection.decode = _decode
    main()
