#!/bin/sh
# Install as a user would, away from the checkout, and run the demo: once from a wheel, once from the last commit.
# Without the extras, `solve` and `run` must work too.
set -eu
project=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

demo_from() {
    echo "== $1"
    "$python" -m venv --clear venv
    venv/bin/pip install --quiet --disable-pip-version-check "dispatchd[demo] @ $1"
    venv/bin/dispatchd demo --intervals 3 </dev/null >demo.log
    cat demo.log
}

core_from() {
    echo "== $1, without extras"
    "$python" -m venv --clear venv
    venv/bin/pip install --quiet --disable-pip-version-check "dispatchd @ $1"
    venv/bin/dispatchd solve "$project/config/steam.toml" --load 1000
    (cd "$project" && .venv/bin/python -m tests.deploy.install_check "$work/venv/bin/dispatchd")
}

"$python" -m venv venv
venv/bin/pip wheel --quiet --disable-pip-version-check --no-deps "$project"
core_from "file://$(echo "$work"/dispatchd-*.whl)"
demo_from "file://$(echo "$work"/dispatchd-*.whl)"
demo_from "git+file://localhost$project"
