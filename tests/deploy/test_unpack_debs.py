"""scripts/unpack-debs.sh with the real apt, an archive of made-up packages, and a private record of the machine."""

import hashlib
import os
import shutil

import pytest

from tests.deploy.tools import PROJECT, run

pytestmark = pytest.mark.skipif(not shutil.which("apt-get"), reason="only machines with apt fetch packages")

# Like Chromium, the program reads a file that lies beside it and comes in another package.
VIEWER = '#!/bin/sh\ncat "$(dirname "$0")/viewer.dat"\n'
ARCHIVE = {
    "viewer": ("Depends: viewer-common (= 2), libdraw (>= 2)", "usr/lib/viewer/viewer", VIEWER),
    "viewer-common": ("Source: viewer (2)", "usr/lib/viewer/viewer.dat", "the viewer's data"),
    "libdraw": ("Source: draw", "usr/lib/libdraw.so.2", ""),
}


def described(name, version, fields=None):
    fields = fields or ARCHIVE[name][0].replace("2", str(version))
    return f"Package: {name}\nVersion: {version}\nArchitecture: all\nMaintainer: none\nDescription: none\n{fields}\n"


def installed(name, version=2, fields=None, status="install ok installed"):
    return f"{described(name, version, fields)}Status: {status}\n"


def everything(version, **how):
    return [installed(name, version, **how) for name in ARCHIVE]


MACHINES = {
    "nothing": ([], True),
    "all of it": (everything(2), False),
    "the data alone": ([installed("viewer-common")], True),
    "the library alone": ([installed("libdraw")], False),
    "an older release": (everything(1), True),
    "an older release, on hold": (everything(1, status="hold ok installed"), True),
    "a release that the archive lacks": (everything(3), False),
    "a removed one": (everything(2, status="deinstall ok config-files"), True),
    "a package that needs it": ([*everything(2), installed("driver", fields="Depends: viewer (= 2)")], False),
    "an unrelated broken package": ([installed("other", fields="Depends: missing")], True),
}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder, index = tmp_path_factory.mktemp("archive"), []
    for name, (_, path, text) in ARCHIVE.items():
        for file, content in {path: text, "DEBIAN/control": described(name, 2)}.items():
            (folder / name / file).parent.mkdir(parents=True)
            (folder / name / file).write_text(content)
        run("chmod", "-R", "755", folder / name)
        run("dpkg-deb", "--build", folder / name)
        deb = (folder / f"{name}.deb").read_bytes()
        digest = hashlib.sha256(deb).hexdigest()
        index.append(f"{described(name, 2)}Filename: ./{name}.deb\nSize: {len(deb)}\nSHA256: {digest}\n")
    (folder / "Packages").write_text("\n".join(index))
    return folder


@pytest.mark.parametrize("machine", MACHINES)
def test_the_program_runs_whatever_the_machine_already_has(archive, tmp_path, machine):
    packages, lacks_library = MACHINES[machine]
    (tmp_path / "status").write_text(status := "\n".join(packages))
    (tmp_path / "sources.list").write_text(f"deb [trusted=yes] copy:{archive} ./\n")
    (tmp_path / "apt.conf").write_text(f'Dir::Etc "{tmp_path}";\nDir::State::status "{tmp_path}/status";\n')
    environment = os.environ | {"APT_CONFIG": str(tmp_path / "apt.conf")}
    unpacked = tmp_path / "unpacked"
    run("sh", PROJECT / "scripts/unpack-debs.sh", unpacked, "viewer", "usr/lib/viewer/viewer", env=environment)
    assert run(unpacked / "bin/viewer").stdout == "the viewer's data"
    # A library that the machine has is left to it: a second C library, for one, would not load.
    assert (unpacked / "root/usr/lib/libdraw.so.2").exists() == lacks_library
    assert (tmp_path / "status").read_text() == status
