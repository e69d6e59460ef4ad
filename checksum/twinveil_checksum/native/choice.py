"""Which kernels this process uses: the fastest that are compiled, allowed, and seen to work."""

import functools
import hashlib
import os
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from twinveil_checksum.native import compiling
from twinveil_checksum.native.library import Bytes, Library

VARIABLE = "TWINVEIL_KERNELS"
NUMPY = "numpy"
# The fastest come first.
CHECKSUM_KERNELS = ("gfni-512", "gfni", "avx2", "portable")
PAD_KERNELS = ("vaes", "aes-ni")
_NATIVE = (*CHECKSUM_KERNELS, *PAD_KERNELS)


@dataclass(frozen=True)
class Kernel:
    library: Library
    name: str


@dataclass(frozen=True)
class Choice:
    """A kernel that is None leaves its work to numpy. `reason` says why a faster one is unused."""

    checksum: Kernel | None
    pads: Kernel | None
    reason: str

    def __str__(self) -> str:
        checksum, pads = (x.name if x else NUMPY for x in (self.checksum, self.pads))
        return f"checksum: {checksum}, pads: {pads}" + f" ({self.reason})" * bool(self.reason)


def chosen() -> Choice:
    """Raises ValueError if TWINVEIL_KERNELS names something that is not a kernel."""
    allowed = os.environ.get(VARIABLE, "").lower().replace(",", " ").split()
    if unknown := [name for name in allowed if name not in (NUMPY, *_NATIVE)]:
        raise ValueError(
            f"{VARIABLE} names {unknown[0][:40]!r}, which is not one of "
            f"{', '.join((NUMPY, *_NATIVE))}"
        )
    limit = f"{VARIABLE} is {','.join(dict.fromkeys(allowed))}" if allowed else ""
    if set(allowed) == {NUMPY}:
        return Choice(None, None, limit)
    kernels, problem = usable()
    checksum, pads = (
        next((kernels[x] for x in names if x in kernels and (x in allowed or not allowed)), None)
        for names in (CHECKSUM_KERNELS, PAD_KERNELS)
    )
    return Choice(checksum, pads, problem or limit)


@functools.cache
def usable() -> tuple[dict[str, Kernel], str]:
    """The kernels that work on this machine, by name, and what is wrong if anything is."""
    remedy = "with a C compiler, run `python -m twinveil_checksum.native`"
    if not compiling.LIBRARY.exists():
        return {}, f"the native kernels are not compiled: {remedy}"
    try:
        library = Library(compiling.LIBRARY, compiling.source_digest())
    except OSError as error:
        return {}, f"the native library is unusable, since {error}: {remedy}"
    present = [Kernel(library, name) for name in _NATIVE if library.has(name)]
    sound = {kernel.name: kernel for kernel in present if _is_right(kernel)}
    wrong = [kernel.name for kernel in present if kernel.name not in sound]
    return sound, f"wrong answers from {', '.join(wrong)}" if wrong else ""


def _is_right(kernel: Kernel) -> bool:
    """What a miscompiled kernel wrote could not be read back, so each must pass a trial first."""
    count, width = 33, 307  # enough for every loop of every kernel, and a remainder
    rows = _noise(count, width)
    if kernel.name in CHECKSUM_KERNELS:
        rows = rows[:, :35]
        columns = _noise(8 * 35, 16)
        bits = np.unpackbits(rows, axis=1, bitorder="little")[:, :, np.newaxis]
        expected = np.bitwise_xor.reduce(bits * columns, axis=1)
        return np.array_equal(kernel.library.checksums(kernel.name, columns, rows), expected)
    key, tweaks, expected = bytes(range(32)), _noise(2, 12), rows.copy()
    cipher = Cipher(algorithms.AES256(key), modes.CTR(tweaks[0].tobytes() + bytes(4)))
    expected[1] ^= np.frombuffer(cipher.encryptor().update(bytes(width)), np.uint8)
    kernel.library.add_pads(
        kernel.name, key, tweaks, np.array([True, False]), np.array([1, 2]), rows
    )
    return np.array_equal(rows, expected)


def _noise(count: int, width: int) -> Bytes:
    data = hashlib.shake_128(b"%d" % count).digest(count * width)
    return np.frombuffer(bytearray(data), np.uint8).reshape(count, width)
