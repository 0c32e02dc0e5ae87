#!/bin/sh
# Makes a folder for --tls: a new authority, and one certificate for all of the given hosts.
#   certificates.sh FOLDER ADDRESS_OR_NAME ...
set -eu
folder=$1 names=DNS:localhost,IP:127.0.0.1
shift
for host; do
  case $host in
    *:*) names=$names,IP:$host ;;
    *[!0-9.]*) names=$names,DNS:$host ;;
    *) names=$names,IP:$host ;;
  esac
done
umask 077
mkdir "$folder"
cd "$folder"
request="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 730"
$request -subj "/CN=meshmpc authority" -keyout ca.key -out ca.crt \
  -addext keyUsage=critical,keyCertSign
$request -subj /CN=meshmpc -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key \
  -addext "subjectAltName=$names" -addext basicConstraints=CA:FALSE
rm ca.key  # so that no further certificate can be made
