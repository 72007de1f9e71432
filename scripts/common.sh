# shellcheck shell=bash
# What the scripts share. Source it.

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TOOLS=${REGENFS_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/regenfs-tools}
export PATH=$TOOLS/bin:$TOOLS/python/bin:$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin

as_root() {
  if ((EUID == 0)); then "$@"; else sudo env "PATH=$PATH" "$@"; fi
}

# Puts regenfs on the PATH: the program that REGENFS names, or else a fresh release build.
use_regenfs() {
  if [[ -z ${REGENFS:-} ]]; then
    cargo build -q --release --locked --manifest-path "$PROJECT/Cargo.toml"
    REGENFS=${CARGO_TARGET_DIR:-$PROJECT/target}/release/regenfs
  fi
  REGENFS=$(realpath "$REGENFS")
  export REGENFS PATH=${REGENFS%/*}:$PATH
}

# Changes into a new directory. On exit, background jobs end, its mounts go, and it is removed.
enter_scratch() {
  SCRATCH=$(mktemp -d "${TMPDIR:-/var/tmp}/regenfs.XXXXXX")
  chmod 755 "$SCRATCH"
  cd "$SCRATCH" || exit
  trap leave_scratch EXIT
}

leave_scratch() {
  local mountpoint
  cd / || exit
  jobs -p | xargs -r kill 2>/dev/null || true
  wait || true
  findmnt -rno TARGET | { grep "^$SCRATCH/" || true; } | tac | while read -r mountpoint; do
    timeout 60 regenfs unmount --force "$mountpoint" 2>/dev/null || umount -l "$mountpoint"
  done
  rm -rf --one-file-system "$SCRATCH"
}
