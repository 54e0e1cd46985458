#!/usr/bin/env bash
# Make a private authority, certificates for the scheduler, the workers and clients, and Dask's settings:
#
#     cluster/certificates.sh FOLDER [DAYS]
#     export DASK_CONFIG=FOLDER/dask.yaml      # for the scheduler, every worker and every client
#
# The authority's key is thrown away, so nothing else can be signed. To renew, make a new folder.
set -euo pipefail

if [[ $# -lt 1 || $# -gt 2 || $1 == -* ]]; then
    echo "usage: $0 FOLDER [DAYS]" >&2
    exit 2
fi
days=${2:-90}
template=$(<"$(dirname "$0")/tls.yaml")
umask 077
mkdir "$1" # fails if it exists: keys in use are never replaced
cd "$1"
trap 'rm -f ca.key ca.srl request.csr openssl.cnf' EXIT

cat >openssl.cnf <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END

for role in ca scheduler worker client; do
    openssl ecparam -name prime256v1 -genkey -noout -out "$role.key"
done
openssl req -config openssl.cnf -new -x509 -extensions authority -key ca.key -days "$days" \
    -subj "/CN=dsketch cluster authority" -out ca.pem
for role in scheduler worker client; do
    openssl req -config openssl.cnf -new -key "$role.key" -subj "/CN=$role" -out request.csr
    openssl x509 -req -in request.csr -CA ca.pem -CAkey ca.key -CAcreateserial -days "$days" \
        -extfile openssl.cnf -extensions member -out "$role.pem"
done
printf '%s\n' "${template//@FOLDER@/"$PWD"}" >dask.yaml
printf 'export DASK_CONFIG=%q\n' "$PWD/dask.yaml"
