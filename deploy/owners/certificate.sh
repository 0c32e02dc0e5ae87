#!/bin/sh
# Makes an owner's key, OWNER.key, and its certificate, OWNER.crt. Only the certificate goes to peers.
#   certificate.sh OWNER
set -eu
[ ! -e "$1.key" ] || { echo "$1.key exists already" >&2; exit 2; }
umask 077
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 730 \
  -subj "/CN=$(basename "$1")" -addext basicConstraints=CA:FALSE -keyout "$1.key" -out "$1.crt" 2>/dev/null
chmod 644 "$1.crt"
