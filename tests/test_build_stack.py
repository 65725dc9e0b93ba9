"""scripts/build-stack refuses at once what would end its build later."""

import os
import subprocess

import pytest
from common import ROOT


@pytest.mark.parametrize(
    "version, megabytes, folder, cause",
    [
        ("3.9", 9000, "cache", "Python 3.11 or later"),
        ("3.10", 9000, "cache", "found: 3.10"),
        ("3.11", 9000, "my cache", "has a space"),
        ("3.12", 100, "cache", "needs 2000 MB"),
        ("3.12", 9000, "bin/df/cache", "cannot write"),
    ],
)
def test_requirements_are_checked_first(version, megabytes, folder, cause, tmp_path):
    # The commands that would begin a build fail, in case a check lets it through.
    commands = {
        "python3": f"echo {version}",
        "df": f"echo; echo disk 0 0 {megabytes}",
        "apt-get": "exit 1",
        "flock": "exit 1",
    }
    (tmp_path / "bin").mkdir()
    for name, body in commands.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    done = subprocess.run(
        [ROOT / "scripts" / "build-stack", tmp_path / folder],
        text=True,
        env={"PATH": f"{tmp_path / 'bin'}:{os.defpath}"},
        capture_output=True,
    )
    assert done.returncode == 1 and cause in done.stderr
