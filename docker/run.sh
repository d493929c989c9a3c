#!/usr/bin/env bash
# Builds the image, and runs the double well on two ranks inside it.
#   docker/run.sh [FOLDER [COMMAND ...]]
# FOLDER (default: results/docker) is mounted as /results. BASE names another base image,
# ENGINE is docker or buildah, and DOLFINX is wheel (the default on x86-64) or debian.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() { echo "docker/run.sh: $*" >&2; exit 1; }

if [ -z "${ENGINE:-}" ]; then
  if docker info >/dev/null 2>&1; then ENGINE=docker
  elif command -v buildah >/dev/null; then ENGINE=buildah
  else fail "found no running Docker and no buildah. Start the one, or install the other."
  fi
fi
[[ $ENGINE == docker || $ENGINE == buildah ]] || fail "ENGINE is $ENGINE. Give docker or buildah."

[ "$(uname -m)" = x86_64 ] || DOLFINX=${DOLFINX:-debian}
case ${DOLFINX:-wheel} in
  wheel) recipe=$root/docker/Dockerfile ;;
  debian) recipe=$root/docker/Dockerfile.debian ;;
  *) fail "DOLFINX is $DOLFINX. Give wheel or debian." ;;
esac

folder=${1:-results/docker}
[ $# -eq 0 ] || shift
[ $# -gt 0 ] || set -- mpirun -n 2 rislab run double-well --out double-well
[[ $(realpath -m -- "$folder") != *:* ]] || fail "a mounted path cannot hold a colon. Choose another folder."

# The results should belong to the caller. Root lends a new folder to an ordinary user instead.
user=$(id -u):$(id -g)
if [ "$(id -u)" -eq 0 ]; then
  [ -d "$folder" ] || install --directory --owner 1000 --group 1000 -- "$folder"
  user=$(stat --format %u:%g -- "$folder")
  [ "${user%:*}" -ne 0 ] || fail "$folder belongs to root. Give a new folder, or one of another user."
fi
mkdir -p -- "$folder"
mount=$(realpath -- "$folder"):/results

"$ENGINE" build ${BASE:+--build-arg "BASE=$BASE"} --file "$recipe" --tag rislab "$root"
if [ "$ENGINE" = docker ]; then
  docker run --rm --init --shm-size 512m --user "$user" --volume "$mount" rislab "$@"
else
  [ "$(id -u)" -eq 0 ] || user=0:0  # without root, buildah maps this id to the caller's
  container=$(buildah from --pull-never localhost/rislab)
  trap 'buildah rm "$container" >/dev/null' EXIT
  buildah run --user "$user" --volume "$mount" "$container" -- "$@"
fi
