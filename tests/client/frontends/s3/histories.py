"""Concurrent callers on two keys, and a search for an order that explains what they saw."""

import functools
import hashlib
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

KEYS = ("a", "a/b")  # so that one must keep making way for the other
KINDS = ("put", "create", "swap", "delete", "copy", "get", "get", "list")


class Step(NamedTuple):
    began: float
    ended: float
    kind: str
    key: str
    value: str | None  # an object is known by its ETag
    result: object
    expected: str | None = None


def _applied(step, state):
    """The result that `step` has in `state`, and the state after it."""
    at = KEYS.index(step.key)
    old, other = state[at], state[1 - at]
    result, new = {
        "get": (old, old),
        "list": (state, old),
        "put": (200, step.value),
        "delete": (204, None),
        "create": (412, old) if old else (200, step.value),
        "swap": (200, step.value) if old == step.expected else (412 if old else 404, old),
        "copy": (200, other) if other else (404, old),
    }[step.kind]
    return result, (new, other) if at == 0 else (other, new)


def is_linearizable(history):
    """Wing and Gong's search: next may come any step that began before all others left ended."""

    @functools.cache
    def explains(left, state):
        deadline = min((step.ended for step in left), default=0)
        for step in left:
            if step.began <= deadline:
                result, after = _applied(step, state)
                if result == step.result and explains(left - {step}, after):
                    return True
        return not left

    return explains(frozenset(history), (None, None))


def _md5(data):
    return hashlib.md5(data).hexdigest()


def _step(endpoint, bucket, draw, seen):
    kind, key, data = draw.choice(KINDS), draw.choice(KEYS), draw.randbytes(draw.randint(9, 4000))
    target, expected = f"/{bucket}/{key}", seen.get(key) or "none"
    request = {
        "get": ("GET", target),
        "list": ("GET", f"/{bucket}"),
        "put": ("PUT", target, data),
        "delete": ("DELETE", target),
        "create": ("PUT", target, data, {"If-None-Match": "*"}),
        "swap": ("PUT", target, data, {"If-Match": expected}),
        "copy": ("PUT", target, b"", {"x-amz-copy-source": f"{bucket}/{KEYS[key == 'a']}"}),
    }[kind]
    began, reply, ended = time.monotonic(), endpoint.ask(*request), time.monotonic()
    result = reply.status
    if kind == "get":
        result = seen[key] = None if reply.status == 404 else _md5(reply.body)
    elif kind == "list":
        seen |= (found := dict(re.findall(r'<Key>(.*?)<.*?"(\w+)"', reply.body.decode())))
        result = tuple(map(found.get, KEYS))
    elif request[2:3] == (data,) and result == 200:
        seen[key] = _md5(data)
    return Step(began, ended, kind, key, _md5(data), result, expected)


def run_callers(endpoints, bucket, callers, steps):
    seen = {}

    def caller(seed):
        draw = random.Random(seed)
        return [_step(draw.choice(endpoints), bucket, draw, seen) for _ in range(steps)]

    with ThreadPoolExecutor(callers) as pool:
        return [step for each in pool.map(caller, range(callers)) for step in each]
