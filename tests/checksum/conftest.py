import pytest

from twinveil_checksum.native.choice import CHECKSUM_KERNELS, NUMPY, VARIABLE, usable


@pytest.fixture(params=[NUMPY, *(name for name in CHECKSUM_KERNELS if name in usable()[0])])
def each_kernel(request, monkeypatch):
    monkeypatch.setenv(VARIABLE, request.param)
