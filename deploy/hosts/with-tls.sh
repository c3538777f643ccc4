#!/bin/sh
# Usage: with-tls.sh FOLDER ROLE COMMAND...
# Runs a command with Dask set to require TLS, and to use the certificate of scheduler, worker or client.
set -eu
[ $# -ge 3 ] || { echo "Usage: with-tls.sh FOLDER ROLE COMMAND..." >&2; exit 2; }
for file in ca.pem "$2.pem" "$2.key"; do
    [ -r "$1/$file" ] || { echo "$1/$file cannot be read. Make it with certificates.sh." >&2; exit 2; }
done
folder=$(cd "$1" && pwd)
role=$2
shift 2

tls=DASK_DISTRIBUTED__COMM__TLS__
own=$tls$(echo "$role" | tr '[:lower:]' '[:upper:]')
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True "${tls}CA_FILE=$folder/ca.pem"
export "${own}__CERT=$folder/$role.pem" "${own}__KEY=$folder/$role.key"
exec "$@"
