#!/usr/bin/env bash
# Read by every bash in a sandbox. $M is the mount and $W the working folder on the host.

# Tells the test that this process has reached checkpoint $1.
reach() {
    local pid=$BASHPID
    echo "$pid" > "$W/$1.reached"
}

# Reaches checkpoint $1, and waits until the test releases it or ends.
pause() {
    reach "$1"
    until [[ -e $W/$1.released ]]; do
        [[ -d $W ]] || exit 1
        sleep 0.01
    done
}

# Sets $attempt to 1 in the first attempt, 2 in the second, and so on.
count_attempt() {
    echo >> "$W/attempts"
    # shellcheck disable=SC2034 # The caller reads it.
    attempt=$(wc -l < "$W/attempts")
}

# Reads and writes the mount, then pauses at $1, so that `Sandbox::defeat` can force a conflict.
contend() {
    cat "$M/contended" > /dev/null 2>&1 || true
    echo "$1" > "$M/contender"
    pause "$1"
}
