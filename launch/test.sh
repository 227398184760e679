#!/usr/bin/env bash
# Runs the tests from the top of the clone, after installing what is missing (see setup.sh).
#
#     launch/test.sh [pytest arguments]
set -euo pipefail

venv=$("$(dirname "$0")/setup.sh" test)
export PATH=$venv/bin:$PATH
CDPATH='' cd "$(dirname "$0")/.."
exec "$venv/bin/python" -m pytest "$@"
