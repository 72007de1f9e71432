#!/usr/bin/env bash
# Runs COMMAND with a default regenfs volume mounted at $MNT. $REMOUNT empties the daemon's own caches.
# usage: with-regenfs.sh COMMAND [ARG ...]      (root)
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/../common.sh"
use_regenfs
enter_scratch
export MNT=$SCRATCH/mnt
mount="regenfs mount --create -o log=$SCRATCH/log $(echo "$SCRATCH"/{1..6}) $MNT"
export REMOUNT="regenfs unmount $MNT && $mount"
$mount >/dev/null
"$@"
