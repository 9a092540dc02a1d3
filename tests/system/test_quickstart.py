"""tools/quickstart, in a copy of the source tree that has never been built."""

import os
import re
import shutil
import signal
import subprocess

import pytest
from harness import ROOT


@pytest.mark.plain
@pytest.mark.deadline(900)
def test_quickstart(scratch):
    tree, pool = scratch / "a clone", scratch / "my pool"
    shutil.copytree(ROOT, tree, ignore=shutil.ignore_patterns("build*", ".git"))
    quickstart = ["timeout", "900", tree / "tools/quickstart", pool]
    env = {**os.environ, "CMAKE_BUILD_TYPE": "Debug"}  # which compiles in a third of the time

    shown = subprocess.run([*quickstart, "--exit"], env=env, stdout=subprocess.PIPE, text=True,
                           check=True).stdout
    assert "identical to the image" in shown and "tierblk attach demo" in shown

    # A second time it takes the same pool, and serves until it is interrupted.
    with subprocess.Popen(quickstart, env=env, stdout=subprocess.PIPE, text=True) as again:
        try:
            shown = "".join(iter(lambda: again.stdout.readline() or "Serving until Ctrl-C.\n",
                                 "Serving until Ctrl-C.\n"))
            hint = re.search(r"^ *(nbdinfo .*demo2.*)", shown, re.MULTILINE)
            assert hint, shown
            subprocess.run(hint[1], shell=True, check=True)
        finally:
            again.send_signal(signal.SIGINT)
    assert again.returncode == 0
    assert subprocess.run(hint[1], shell=True).returncode == 1
