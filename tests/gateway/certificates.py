"""Certificates for the links under test."""

import subprocess

from tests.integration.servers import find_program


def issue(folder, name, authority=None, uri=None, is_authority=False):
    """A certificate for 127.0.0.1 and its key. It is self-signed unless `authority` is such a pair."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    usage = "keyCertSign" if is_authority else "digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment"
    extensions = [
        f"basicConstraints=critical,CA:{is_authority}".replace("True", "TRUE").replace("False", "FALSE"),
        f"keyUsage=critical,{usage}{',keyCertSign' * bool(uri)}",
        f"subjectAltName={f'URI:{uri},' if uri else ''}IP:127.0.0.1",
        "extendedKeyUsage=serverAuth,clientAuth",
    ]
    if not certificate.exists():
        command = [find_program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
        command += ["-keyout", key, "-out", certificate, *(part for each in extensions for part in ("-addext", each))]
        command += ["-CA", authority[0], "-CAkey", authority[1]] if authority else []
        subprocess.run(command, check=True, capture_output=True)
    return certificate, key
