#!/usr/bin/env bash
# In the qsmflow image the adapter is installed; in a checkout it lies one folder up.
adapter="$(dirname "$0")/../adapter.py"
[ -f "$adapter" ] || adapter=/opt/qsmflow/qsm-ci/adapter.py
exec python3 "$adapter" bfr "${1:-/input}" "${2:-/output}"
