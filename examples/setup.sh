#!/bin/sh
# Sourced by each example: a temporary store, whose backend ends when the store is deleted.
set -eu
command -v faasfs > /dev/null || {
    echo "Put faasfs on PATH first: cargo install --locked --path cli" >&2
    exit 1
}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
unset FAASFS_BACKEND
export FAASFS_STORE="$scratch/store" FAASFS_MOUNT=/mnt/faasfs

# expect WHAT FOUND WANTED
expect() {
    echo "$1: $2"
    [ "$2" = "$3" ] || {
        echo "That should be $3" >&2
        exit 1
    }
}
