"""The native kernels: that they are there, right, safe and even in work, and how one is chosen."""

import ctypes
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.checksum import properties
from tests.support.processes import clean_environment
from twinveil_checksum import Checksum
from twinveil_checksum.native import choice, compiling
from twinveil_checksum.native.library import Library
from twinveil_protocol.crypto.pads import PadKey

HERE = Path(__file__).parent
NEEDS = {
    "gfni-512": {"gfni", "avx2", "avx512f", "avx512bw"},
    "gfni": {"gfni", "avx2"},
    "avx2": {"avx2"},
    "portable": set(),
    "vaes": {"vaes", "avx2", "aes"},
    "aes-ni": {"aes", "ssse3"},
}
FLAGS = set(Path("/proc/cpuinfo").read_text().split()) if platform.machine() == "x86_64" else set()
KERNELS = [name for name, needs in NEEDS.items() if needs <= FLAGS]
PAD_KERNELS = [name for name in KERNELS if name in choice.PAD_KERNELS]
FASTEST = f"checksum: {KERNELS[0]}, pads: {[*PAD_KERNELS, 'numpy'][0]}"


@pytest.fixture(autouse=True)
def fresh_choice(monkeypatch):
    monkeypatch.delenv(choice.VARIABLE, raising=False)
    choice.usable.cache_clear()
    yield
    choice.usable.cache_clear()


def test_the_kernels_are_compiled_and_the_fastest_that_the_cpu_has_are_chosen():
    assert str(choice.chosen()) == FASTEST
    assert list(choice.usable()[0]) == KERNELS


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_agrees_with_numpy_and_refuses_bad_arguments(kernel):
    properties.check(kernel)


@pytest.mark.parametrize("kernel", [*KERNELS, "numpy"])
def test_the_kernel_that_is_named_does_the_work(kernel, monkeypatch):
    monkeypatch.setenv(choice.VARIABLE, kernel)
    checksum, key, called = Checksum(bytes(32), 40), PadKey(bytes(32), 40), []

    def spy(_, name, *arguments):
        called.append(name)
        return 0

    monkeypatch.setattr(Library, "checksums", spy)
    monkeypatch.setattr(Library, "add_pads", spy)
    checksum.many(key.pads(np.zeros((1, 12), np.uint8)))
    assert called == [kernel] * (kernel != "numpy")


def test_calls_release_the_gil():
    c = choice.usable()[0]["portable"].library.c
    for function in (c.twinveil_add_checksums, c.twinveil_add_pads):
        assert not function._flags_ & ctypes._FUNCFLAG_PYTHONAPI


def test_under_sanitizers_and_with_gfni_emulated(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "gcc")
    flags = ["-O0", "-Wall", "-Wextra", "-Werror", "-include", str(HERE / "emulated_gfni.h")]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    compiling.compile_library(tmp_path / "checked.so", flags)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    env = clean_environment() | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", properties.__name__, tmp_path / "checked.so"]
    done = subprocess.run(command, cwd=HERE.parents[1], env=env, capture_output=True, text=True)
    assert set(done.stdout.split()) == {*KERNELS, *["gfni"] * ("avx2" in KERNELS)}, done.stderr
    # It ends with an overrun of its own, to show that one would be seen.
    assert "heap-buffer-overflow" in done.stderr
    assert "4095-byte region" in done.stderr


@pytest.mark.parametrize("planted", [False, True])
def test_no_branch_depends_on_a_secret_or_on_whether_a_pad_is_worn(planted, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "gcc")
    sources = Path(shutil.copytree(compiling.SOURCES, tmp_path / "sources"))
    shutil.copy(HERE / "branch_trace.c", sources)
    # It is slow to compile, and not called here.
    (sources / "checksum_x86.c").write_text("void checksum_avx2() {} void checksum_gfni() {}")
    (sources / "checksum_x86_512.c").write_text("void checksum_gfni_512() {}")
    if planted:
        text, line = (sources / "pads_x86.c").read_text(), "size_t at = 0;"
        assert text.count(line) == 1
        (sources / "pads_x86.c").write_text(text.replace(line, f"if (!worn[pad]) continue; {line}"))
    compiling.compile_library(tmp_path / "traced.so", ["-fsanitize-coverage=trace-pc"], sources)
    library = Library(tmp_path / "traced.so", compiling.source_digest(sources))
    library.c.take_path()  # of its loading
    rng = np.random.default_rng(6)
    for kernel in PAD_KERNELS:
        paths = set()
        for worn in ([0, 0, 0], [1, 1, 1], [0, 1, 0], [1, 0, 0]):
            tweaks, slots = (rng.integers(0, 256, (3, x), np.uint8) for x in (12, 307))
            library.add_pads(kernel, rng.bytes(32), tweaks, np.array(worn), [0, 0, 2], slots)
            paths.add(library.c.take_path())
        assert len(paths) == (4 if planted else 1)


@pytest.mark.parametrize("kernel", PAD_KERNELS)
def test_pads_are_not_put_where_they_do_not_belong(kernel):
    key = properties.on(kernel, PadKey, bytes(32), 40)
    tweaks, slots = np.zeros((2, 12), np.uint8), np.zeros((2, 40), np.uint8)
    for cause, arguments in {
        "read-only": (tweaks, np.frombuffer(bytes(80), np.uint8).reshape(2, 40)),
        "shape": (tweaks, slots[:, :39]),
        "uint8": (tweaks, slots.astype(np.int16)),
        "12 bytes": (tweaks[:, :11], slots),
        "for each tweak": (tweaks[:1], slots),
    }.items():
        with pytest.raises(ValueError, match=cause):
            key.apply(*arguments)
    with pytest.raises(ValueError, match="not a row"):
        key.add(tweaks, np.ones(2, bool), np.array([0, 2]), slots)
    assert not slots.any()


@pytest.mark.parametrize(
    ("value", "start"),
    [
        ("", FASTEST),
        (" NumPy ", "checksum: numpy, pads: numpy (TWINVEIL_KERNELS is numpy)"),
        ("portable, numpy", "checksum: portable, pads: numpy ("),
        (",".join(reversed(NEEDS)), FASTEST),
    ],
)
def test_the_variable_limits_the_choice(value, start, monkeypatch):
    monkeypatch.setenv(choice.VARIABLE, value)
    assert str(choice.chosen()).startswith(start)


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv(choice.VARIABLE, "avx2,nmupy")
    with pytest.raises(ValueError, match=r"TWINVEIL_KERNELS names 'nmupy'.* numpy, gfni"):
        Checksum(bytes(32), 8)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("missing", "not compiled"), ("foreign", "unusable"), ("stale", "other sources")],
)
def test_numpy_takes_over_from_a_library_that_cannot_be_used(fault, reason, tmp_path, monkeypatch):
    if fault == "stale":
        sources = Path(shutil.copytree(compiling.SOURCES, tmp_path / "sources"))
        (sources / "kernels.h").write_text((sources / "kernels.h").read_text() + "\n")
        monkeypatch.setattr(compiling.source_digest, "__defaults__", (sources,))
    else:
        monkeypatch.setattr(compiling, "LIBRARY", tmp_path / "library.so")
    if fault == "foreign":
        compiling.LIBRARY.write_bytes(b"\xcf\xfa\xed\xfe" * 1000)
    assert str(choice.chosen()).startswith("checksum: numpy, pads: numpy (")
    assert reason in choice.chosen().reason
    assert Checksum(bytes(32), 1).one(b"\x01").hex() == "dc95c078a2408989ad48a21492842087"


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_that_gives_wrong_answers_is_not_used(kernel, monkeypatch):
    checksums, add_pads = Library.checksums, Library.add_pads

    def wrong_checksums(library, name, *arguments):
        return checksums(library, name, *arguments) ^ (name == kernel)

    def unmasked_pads(library, name, key, tweaks, worn, *rest):
        add_pads(library, name, key, tweaks, worn | (name == kernel), *rest)

    monkeypatch.setattr(Library, "checksums", wrong_checksums)
    monkeypatch.setattr(Library, "add_pads", unmasked_pads)
    assert list(choice.usable()[0]) == [name for name in KERNELS if name != kernel]
    assert choice.chosen().reason == f"wrong answers from {kernel}"


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "true", "cc '", "cc -no-such"])
def test_a_failed_compilation_leaves_the_old_library(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    (tmp_path / "library.so").write_text("old")
    with pytest.raises(compiling.CompileError):
        compiling.compile_library(tmp_path / "library.so")
    assert os.listdir(tmp_path) == ["library.so"]
    assert (tmp_path / "library.so").read_text() == "old"
