#!/bin/sh
# Usage: certificates.sh FOLDER
# Makes a private authority, and from it one certificate each for the scheduler, the workers and the client.
set -eu
folder=${1:?Usage: certificates.sh FOLDER}
days=${DAYS:-365}

if [ -e "$folder/ca.pem" ]; then
    echo "$folder already holds certificates. Give another folder." >&2
    exit 1
fi
umask 077
mkdir -p "$folder"
cd "$folder"

certificate() {
    name=$1
    shift
    output=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days "$days" \
        -subj "/CN=knt $name" -keyout "$name.key" -out "$name.pem" "$@" 2>&1) || { echo "$output" >&2; exit 1; }
}

certificate ca -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certificate "$role" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
done
# Without its key, the authority can admit nobody else.
rm ca.key
