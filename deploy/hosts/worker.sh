#!/bin/sh
# Usage: [KNT_HOST=127.0.0.1] worker.sh FOLDER tls://SCHEDULER:8786 [options of dask worker]
set -eu
folder=${1:?Usage: worker.sh FOLDER tls://SCHEDULER:8786 [options of dask worker]}
shift
# Keeps freed tiles for reuse: see docs/guides/cluster.md.
export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432
exec "$(dirname "$0")/with-tls.sh" "$folder" worker \
    dask worker --protocol tls --host "${KNT_HOST:-127.0.0.1}" --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
