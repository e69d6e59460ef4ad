"""The wheel's tag on macOS, which is simulated."""

import platform
import runpy
import sys

import pytest
from packaging.tags import mac_platforms

from tests.install.declared import CHECKOUT


@pytest.mark.parametrize(
    ("system", "cpu", "target", "tag"),
    [
        ((14, 5, 1), "arm64", "", "macosx_14_0_arm64"),
        ((26, 0), "arm64", "", "macosx_26_0_arm64"),
        ((15, 2), "arm64", "13.3", "macosx_13_0_arm64"),
        ((15, 2), "arm64", "15", "macosx_15_0_arm64"),
        ((15, 2), "arm64", "10.9", "macosx_11_0_arm64"),
        ((13, 6), "x86_64", "", "macosx_13_0_x86_64"),
        ((10, 15, 7), "x86_64", "", "macosx_10_15_x86_64"),
    ],
)
def test_the_mac_that_builds_a_wheel_can_install_it(monkeypatch, system, cpu, target, tag):
    platform_tag = runpy.run_path(str(CHECKOUT / "checksum/build_hook.py"))["platform_tag"]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(platform, "mac_ver", lambda: (".".join(map(str, system)), ("",) * 3, cpu))
        patch.setattr(platform, "machine", lambda: cpu)
        patch.setenv("MACOSX_DEPLOYMENT_TARGET", target)
        assert platform_tag() == tag
    assert tag in mac_platforms(system[:2], cpu)
