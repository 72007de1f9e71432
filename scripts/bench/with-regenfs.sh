#!/usr/bin/env bash
# Runs COMMAND with a regenfs volume mounted at $MNT. $REMOUNT empties the daemon's own caches.
# usage: with-regenfs.sh COMMAND [ARG ...]      (root)
# CODE and OPTIONS replace the defaults. DISKS names a directory with six disks mounted at 1 to 6.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/../common.sh"
use_regenfs
enter_scratch
export MNT=$SCRATCH/mnt
nodes=$(echo "${DISKS:-$SCRATCH}"/{1..6}/node)
mount="regenfs mount --create ${CODE:+--code $CODE} -o log=$SCRATCH/log,${OPTIONS:-} $nodes $MNT"
export REMOUNT="regenfs unmount $MNT && $mount"
$mount >/dev/null
"$@"
