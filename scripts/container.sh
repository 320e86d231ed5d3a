#!/usr/bin/env bash
# Build dgtime's image, then run a command in it, with Docker, Podman or buildah.
#
#   scripts/container.sh                        only build
#   scripts/container.sh COMMAND...             run as the image's user
#   scripts/container.sh --results COMMAND...   run as you, with ./results mounted
#
# ENGINE (docker, podman or buildah) overrides the choice, and BASE the base image.
set -euo pipefail
cd "$(dirname "$0")/.."

image=${IMAGE:-localhost/dgtime}
bootstrapped_base=localhost/dgtime-debian13

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

has() { command -v "$1" >/dev/null; }

choose_engine() {
    for candidate in docker podman; do
        if has $candidate && $candidate info >/dev/null 2>&1; then
            echo $candidate
            return
        fi
    done
    echo buildah
}

# Podman may go by the name docker.
is_podman() { [[ $("$engine" info 2>/dev/null) = *buildahVersion* ]]; }

require_buildah() {
    if ! { has buildah && has mmdebstrap; }; then
        if [ "$(id -u)" != 0 ] || ! has apt-get; then
            fail "No container engine works here. Install and start Docker or Podman," \
                "or on Debian and Ubuntu run: sudo apt-get install buildah mmdebstrap"
        fi
        echo "No container engine works here: installing buildah and mmdebstrap."
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
            buildah mmdebstrap debian-archive-keyring
    fi
    # Overlay storage is much faster, but a host that is itself a container may lack it.
    buildah info >/dev/null 2>&1 || export STORAGE_DRIVER=vfs
    export BUILDAH_ISOLATION=chroot
}

bootstrap_base() {
    buildah inspect --type image $bootstrapped_base >/dev/null 2>&1 && return
    mmdebstrap --variant=minbase trixie "$scratch/base.tar"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/base.tar" /
    buildah commit --quiet --rm "$container" $bootstrapped_base
    container=
}

build_with_buildah() {
    local options=(--layers --file docker/Dockerfile --tag "$image")
    if [ -z "${BASE:-}" ]; then
        bootstrap_base
        options+=(--pull-never)
    fi
    # Behind a proxy with its own certificate, pip needs the host's bundle while it builds.
    local bundle=${PIP_CERT:-${SSL_CERT_FILE:-}}
    if [ -f "$bundle" ]; then
        printf '[global]\ncert = /etc/host-ca.crt\n' >"$scratch/pip.conf"
        options+=(--volume "$bundle:/etc/host-ca.crt:ro" --volume "$scratch/pip.conf:/etc/pip.conf:ro")
    fi
    buildah bud "${options[@]}" --build-arg "BASE=${BASE:-$bootstrapped_base}" .
}

# The options under which files written to ./results belong to the caller.
results_options() {
    local user=${SUDO_UID:-$(id -u)}:${SUDO_GID:-$(id -g)}
    if [ ! -d results ]; then
        mkdir results
        chown "$user" results
    fi
    # A rootless engine maps the container's root to the caller.
    if [ "$engine" = docker ] && ! is_podman; then
        if [[ $(docker info --format '{{.SecurityOptions}}') = *rootless* ]]; then user=0:0; fi
    elif [ "$(id -u)" != 0 ]; then
        user=0:0
    fi
    run_options+=(--user "$user" --volume "$PWD/results:/dgtime/results:z")
}

clean_up() {
    [ -z "$container" ] || buildah rm "$container" >/dev/null
    rm -rf "$scratch"
}

engine=${ENGINE:-$(choose_engine)}
container=
scratch=$(mktemp -d)
trap clean_up EXIT

case $engine in
buildah)
    require_buildah
    build_with_buildah
    ;;
docker | podman) $engine build --file docker/Dockerfile --tag "$image" ${BASE:+--build-arg "BASE=$BASE"} . ;;
*) fail "ENGINE is \"$engine\", but must be docker, podman or buildah." ;;
esac

run_options=(--env "CI=${CI:-}")
if [ "${1:-}" = --results ]; then
    shift
    results_options
fi
[ $# -gt 0 ] || exit 0

if [ "$engine" = buildah ]; then
    container=$(buildah from --pull-never "$image")
    buildah run "${run_options[@]}" "$container" -- "$@"
else
    # An init process passes signals on. Podman's is catatonit, which may not be installed.
    if ! is_podman || "$engine" run --rm --init "$image" true 2>/dev/null; then
        run_options+=(--init)
    fi
    # MPI passes messages through shared memory, of which the default 64 MB is too little.
    $engine run --rm --shm-size 1g "${run_options[@]}" "$image" "$@"
fi
