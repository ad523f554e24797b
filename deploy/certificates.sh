#!/bin/sh
# Usage: certificates.sh DIR
# Makes a private authority, and one certificate that it signs for the cluster's scheduler, workers and clients.
# The authority's key is thrown away, so no other certificate can ever be accepted.
set -eu
umask 077
mkdir "${1:?give a new folder}"
cd "$1"
key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
openssl req -x509 $key -days 365 -subj "/CN=censussyn authority" -addext "keyUsage=critical,keyCertSign" \
    -keyout ca.key -out ca.pem 2>/dev/null
openssl req $key -subj "/CN=censussyn cluster" -keyout key.pem -out request.pem 2>/dev/null
printf 'basicConstraints=CA:FALSE\nauthorityKeyIdentifier=keyid\n' > extensions
openssl x509 -req -days 365 -in request.pem -CA ca.pem -CAkey ca.key -extfile extensions -out cert.pem 2>/dev/null
rm -f ca.key ca.srl request.pem extensions
