#!/bin/sh
# Make a private authority, a certificate for each of Dask's roles, and the settings that name them.
#
#     sh deploy/make-certificates.sh NEW_FOLDER [DAYS]
set -eu
folder=${1:?Give a new folder for the certificates}
days=${2:-825}

umask 077
# Fails on an existing folder, whose keys a cluster may be using.
mkdir -- "$folder"
cd -- "$folder"

certify() {
    name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -noenc -days "$days" \
        -config /dev/null -subj "/CN=canopywatch $name" -keyout "$name.key" -out "$name.pem" "$@"
}

certify authority -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certify "$role" -CA authority.pem -CAkey authority.key -addext basicConstraints=CA:FALSE
done
# No further certificate can be made now.
rm authority.key

here=$(pwd | sed "s/'/''/g")
cat >dask.yaml <<SETTINGS
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$here/authority.pem'
      scheduler: {cert: '$here/scheduler.pem', key: '$here/scheduler.key'}
      worker: {cert: '$here/worker.pem', key: '$here/worker.key'}
      client: {cert: '$here/client.pem', key: '$here/client.key'}
SETTINGS
echo "Set DASK_CONFIG to $PWD/dask.yaml for the scheduler, the workers and canopywatch."
