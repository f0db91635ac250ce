#!/usr/bin/env bash
# Usage: unshare --mount --uts --ipc --pid --fork --kill-child --mount-proc node-init.sh NAME FOLDER KUBELET...
# Process 1 of a node: runs containerd and the kubelet. Every pod and mount of the node ends with it.
set -euo pipefail
name=$1 folder=$2
hostname "$name"
mount -t tmpfs tmpfs /run
for private in lib log; do
  mkdir -p "$folder/$private"
  mount --bind "$folder/$private" "/var/$private"
done

# These belong to the whole machine, and a kubelet writes them unless it finds its own values there.
while read -r setting value; do
  mask=$(mktemp -p /run)
  echo "$value" >"$mask"
  mount --bind "$mask" "/proc/sys/$setting"
done <"$(dirname "$0")/kubelet-sysctls.txt"

mount --make-rshared /
containerd --config "$folder/containerd.toml" &
until [[ -S $folder/containerd.sock ]]; do kill -0 $! && sleep 0.1; done
"${@:3}" &
wait -n
