#!/bin/sh
# Fetch the programs that the gateway's drivers are tested against. None shares code with the library on our side.
# The fourth, c104, is a Python package of the `checks` extra.
#
#   plant-peers.sh FOLDER
set -eu
"$(dirname "$0")/unpack-debs.sh" "$1/modbus" libmodbus5

echo "Fetching node-opcua and sparkplug-client"
rm -rf "${1:?}/node"
mkdir -p "$1/node"
npm install --prefix "$1/node" --no-package-lock --loglevel error --ignore-scripts --no-audit --no-fund \
    --no-update-notifier node-opcua@2.187.26 sparkplug-client@3.2.4 >/dev/null
