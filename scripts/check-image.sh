#!/bin/sh
# Build the image with buildah, with no container engine or registry, and have it dispatch against Mosquitto on loopback.
# The base is a minimal Debian with its own Python. `make check-image` puts pip, pytest and Mosquitto on PATH.
set -eu
cd "$(dirname "$0")/.."

if [ "$(id -u)" != 0 ] || ! command -v buildah >/dev/null || ! command -v debootstrap >/dev/null; then
    echo "This needs root, buildah and debootstrap: apt-get install buildah debootstrap" >&2
    exit 1
fi

debian=$PWD/.cache/image/debian.tar
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"

# Storage of our own, so that the machine's images are left alone.
cat >"$work/storage.conf" <<CONF
[storage]
driver = "vfs"
graphroot = "$work/images"
runroot = "$work/run"
CONF
export CONTAINERS_STORAGE_CONF="$work/storage.conf" BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker

if [ ! -f "$debian" ]; then
    echo "Making a Debian base"
    debootstrap --variant=minbase --include=python3-venv bookworm "$work/debian" >"$work/log" || { tail "$work/log"; exit 1; }
    mkdir -p "$(dirname "$debian")"
    tar --create --file "$work/debian.tar" --directory "$work/debian" --exclude '*.deb' .
    mv "$work/debian.tar" "$debian"
fi

# The build takes its wheels from a folder, so it needs none of this machine's proxies or certificates.
pip download --quiet --disable-pip-version-check --python-version 3.11 --only-binary :all: --dest "$work/wheels" \
    --constraint constraints.txt ".[gateway,postgres]" hatchling
printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$work/pip.conf"

base=$(buildah from scratch)
buildah add --quiet "$base" "$debian" /
buildah copy --quiet "$base" "$work/pip.conf" /etc/pip.conf
buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" debian-python

# From a copy that only its owner can read, as a checkout made under umask 077 is.
mkdir "$work/checkout"
cp -R Dockerfile .dockerignore pyproject.toml constraints.txt README.md config daemon "$work/checkout"
chmod -R go= "$work/checkout"
buildah build --pull-never --build-arg BASE=debian-python --volume "$work/wheels:/wheels:ro" --tag dispatchd \
    "$work/checkout"
CI=true pytest tests/deploy/image_check.py
