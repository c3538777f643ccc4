#!/bin/sh
# Usage: [KNT_HOST=127.0.0.1] worker.sh FOLDER tls://SCHEDULER:8786 [options of dask worker]
set -eu
folder=${1:?Usage: worker.sh FOLDER tls://SCHEDULER:8786 [options of dask worker]}
shift
exec "$(dirname "$0")/with-tls.sh" "$folder" worker \
    dask worker --protocol tls --host "${KNT_HOST:-127.0.0.1}" --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
