"""The Debian package, unpacked away from the checkout."""

import os
import subprocess

import pytest

from harness.environment import BIN
from harness.installed import assert_does_its_job

pytestmark = pytest.mark.plain


def output(*command, **options):
    return subprocess.check_output(command, text=True, **options)


def test_the_package_has_all_that_a_user_and_a_developer_need(scratch):
    output("cpack", "-B", scratch / "made", cwd=BIN.parent)
    package, = (scratch / "made").glob("tierblk_*.deb")
    depends = output("dpkg-deb", "--field", package, "Depends")
    for name in "libcurl4", "liburing2", "libnbd0", "libmicrohttpd12", "ca-certificates":
        assert name in depends
    output("dpkg-deb", "--extract", package, scratch / "root")
    prefix = next(scratch.glob("root/**/bin/tierblkd")).parents[1]
    for path in ("share/man/man1/tierblk.1.gz", "share/man/man8/tierblkd.8.gz",
                 "share/bash-completion/completions/tierblk", "share/doc/tierblk/copyright",
                 "share/doc/tierblk/operations.md", "lib/systemd/system/tierblk.service"):
        assert (prefix / path).is_file()

    libraries = next(prefix.glob("lib/**/libtierblk.so")).parent
    env = {**os.environ, "PATH": f"{prefix}/bin:/usr/bin", "TIERBLK_POOL": str(scratch / "pool"),
           "PKG_CONFIG_PATH": f"{libraries}/pkgconfig", "LD_LIBRARY_PATH": str(libraries)}

    def shell(script):
        return output("bash", "-ec", script, cwd=scratch, env=env)

    shell(f"cc {prefix}/share/doc/tierblk/examples/hello.c $(pkg-config --cflags --libs tierblk)")
    assert shell("./a.out pool") == "Hello from the cold tier.\n"
    assert_does_its_job(prefix, scratch / "pool", scratch)
