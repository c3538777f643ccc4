#!/bin/sh
# Usage: [KNT_HOST=127.0.0.1] [KNT_PORT=8786] scheduler.sh FOLDER [options of dask scheduler]
set -eu
folder=${1:?Usage: scheduler.sh FOLDER [options of dask scheduler]}
shift
# Dask's HTTP server has no login and runs even without the dashboard, so it always stays on loopback.
exec "$(dirname "$0")/with-tls.sh" "$folder" scheduler \
    dask scheduler --protocol tls --host "${KNT_HOST:-127.0.0.1}" --port "${KNT_PORT:-8786}" \
    --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
