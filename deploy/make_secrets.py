#!/usr/bin/env python3
"""Make the passwords and certificates of the Compose stack. Needs only Python and openssl.

What exists is kept, so run it again to add a plant. To renew a secret or to remove a plant, delete its file first.
It also lets the containers, which run as users of their own, read what Compose mounts, whatever the umask was.
"""

import argparse
import hashlib
import ipaddress
import os
import re
import secrets
import shutil
import stat
import subprocess
import sys
import tempfile
from base64 import b64encode
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent
# The folders here that compose.yaml mounts.
MOUNTED = ["settings", "mosquitto", "influxdb", "grafana/provisioning", "grafana/dashboards"]
SETTINGS = ["settings/dispatchd.toml", "settings/gateway.toml"]
# For each: the bit that lets them read a file, and those that let them into a folder.
GROUP_AND_OTHERS = [(stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)]
# The logins that mosquitto/acl names. Any other login is a plant's.
ROLES = ["dispatcher", "forecaster", "operator", "monitor"]
# Made only if asked for, since each can speak for every unit.
ON_REQUEST = ["simulator", "gateway"]
OTHER_PASSWORDS = [
    "influxdb-admin",
    "influxdb-token",
    "influxdb-dispatchd",
    "influxdb-grafana",
    "grafana-admin",
    "postgres-dispatchd",
]
NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", action="append", default=[], type=plant_login, help="add a login: the unit's id")
    parser.add_argument("--host", action="append", default=[], type=subject_name, help="another name of the broker")
    parser.add_argument("--simulator", action="store_true", help="add the login of the simulated plant")
    parser.add_argument("--gateway", action="store_true", help="add the login of the gateway")
    parser.add_argument("--folder", type=Path, default=DEPLOY / "secrets", help="default: %(default)s")
    options = parser.parse_args()
    if not shutil.which("openssl"):
        sys.exit("error: openssl is needed, to make the certificates")

    folder: Path = options.folder
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # The folder keeps others out. Compose mounts each file as it is, for containers that run as other users.
    folder.chmod(0o700)
    os.umask(0o022)

    logins = [*ROLES, *options.plant, *(login for login in ON_REQUEST if getattr(options, login))]
    (folder / "mqtt").mkdir(exist_ok=True)
    for path in [*(folder / name for name in OTHER_PASSWORDS), *(folder / "mqtt" / login for login in logins)]:
        if not path.exists():
            # The service's token for InfluxDB is `user:password`.
            path.write_text(("dispatchd:" if path == folder / "influxdb-dispatchd" else "") + secrets.token_hex(24))
    entries = [password_entry(path) for path in sorted((folder / "mqtt").iterdir())]
    (folder / "mosquitto-passwords").write_text("".join(entries), encoding="utf-8")
    make_certificates(folder, options.host)
    # A secret that was put here by hand, or from a copy, has the mode that its maker's umask gave it.
    for path in folder.rglob("*"):
        if path != folder / "ca.key":
            let_containers_read(path)
    open_mounted_files()
    open_examples()
    print(f"Secrets are in {folder}")


def open_mounted_files() -> None:
    """Let the containers read their settings, while no user of the host can read any that they could not before."""
    paths = [path for name in MOUNTED for path in (DEPLOY / name, *(DEPLOY / name).rglob("*"))]
    # Settings may hold a password. Docker mounts as root, so this folder can keep out those whom the file kept out.
    for readable, users in GROUP_AND_OTHERS:
        mode = stat.S_IMODE(DEPLOY.stat().st_mode)
        if mode & users and any(is_ours(path) and not path.stat().st_mode & readable for path in paths):
            DEPLOY.chmod(mode & ~users)
            print(f"{DEPLOY} now has the mode {mode & ~users:o}, since some settings in it were private")
    for path in paths:
        let_containers_read(path)


def open_examples() -> None:
    """config/ is mounted at /etc/fleets. A private file there stays so, unless the stack's settings name it."""
    examples, checkout_mode = DEPLOY.parent / "config", DEPLOY.parent.stat().st_mode
    settings = "".join(path.read_text(errors="replace") for name in SETTINGS for path in DEPLOY.glob(name))
    let_containers_read(examples)
    for path in filter(is_ours, sorted(examples.rglob("*"))):
        newly_readable = any(checkout_mode & users and not path.stat().st_mode & bit for bit, users in GROUP_AND_OTHERS)
        if not newly_readable or f"/etc/fleets/{path.relative_to(examples)}" in settings:
            let_containers_read(path)


def is_ours(path: Path) -> bool:
    """Not a link, which may lead out of the folder that guards it, nor a file that was given to a container's user."""
    return path.exists() and not path.is_symlink() and path.stat().st_uid in (os.geteuid(), DEPLOY.stat().st_uid)


def let_containers_read(path: Path) -> None:
    """As `chmod a+rX` does."""
    if is_ours(path):
        mode = stat.S_IMODE(path.stat().st_mode)
        if (wanted := mode | (0o555 if mode & stat.S_IXUSR else 0o444)) != mode:
            path.chmod(wanted)


def plant_login(text: str) -> str:
    if text.lower() in (*ROLES, *ON_REQUEST):
        raise argparse.ArgumentTypeError(f"{text!r} is the login of a role")
    if text != text.strip() or not text.strip(".") or not text.isprintable() or set(text) & set("/\\:+#"):
        raise argparse.ArgumentTypeError(f"{text!r} cannot be a login: give the id of a unit")
    return text


def subject_name(text: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(text)}"
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?", text):
            raise argparse.ArgumentTypeError(f"{text!r} is neither a host name nor an address") from None
        return f"DNS:{text}"


def password_entry(path: Path) -> str:
    """A line as mosquitto_passwd writes it, so that Mosquitto need not be installed here."""
    salt, rounds = secrets.token_bytes(12), 101
    digest = hashlib.pbkdf2_hmac("sha512", path.read_bytes().strip(), salt, rounds)
    return f"{path.name}:$7${rounds}${b64encode(salt).decode()}${b64encode(digest).decode()}\n"


def make_certificates(folder: Path, further_names: list[str]) -> None:
    """An authority of the stack's own, and from it the broker's certificate: anew if it is to bear other names."""
    new_authority = not (folder / "ca.crt").exists()
    if new_authority:
        certify(folder, "ca", ["basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign"], days=3650)
        (folder / "ca.key").chmod(0o600)
    if new_authority or further_names or not all((folder / name).exists() for name in ("broker.crt", "broker.key")):
        names = ",".join(["DNS:mosquitto", "DNS:localhost", "IP:127.0.0.1", *further_names])
        extensions = [f"subjectAltName={names}", "extendedKeyUsage=serverAuth", "authorityKeyIdentifier=keyid"]
        certify(folder, "broker", extensions, days=825)


def certify(folder: Path, name: str, extensions: list[str], days: int) -> None:
    signer = ["-signkey", "ca.key"] if name == "ca" else ["-CA", "ca.crt", "-CAkey", "ca.key"]
    with tempfile.TemporaryDirectory() as scratch:
        request, wanted = f"{scratch}/request", f"{scratch}/extensions"
        Path(wanted).write_text("\n".join(["subjectKeyIdentifier=hash", *extensions]))
        terms = ["-days", str(days), "-set_serial", str(secrets.randbits(120)), "-extfile", wanted]
        for command in (
            ["req", "-new", *NEW_KEY, "-subj", f"/CN=dispatchd {name}", "-keyout", f"{name}.key", "-out", request],
            ["x509", "-req", "-sha256", "-in", request, *signer, *terms, "-out", f"{name}.crt"],
        ):
            done = subprocess.run(["openssl", *command], cwd=folder, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"error: openssl could not make {name}.crt: {done.stderr.strip()}")


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"error: {error}")
