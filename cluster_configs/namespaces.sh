#!/usr/bin/env bash
# Solves one problem with MPI and with Dask across two network namespaces, over TCP.
# Needs root and iproute2, and exits with 77 without them. The namespaces reach nothing but each other.
set -euo pipefail
if [ "${1:-}" = --enter ]; then  # mpirun calls this in place of ssh
  shift
  while [[ $1 == -* ]]; do shift; done
  host=$1
  shift
  exec ip netns exec "$SPCP_NS${host##*.}" sh -c "$*"
fi

bin=$(dirname "$(command -v "${PYTHON:-python3}")")
export SPCP_NS=spcp$$-
ip netns add "${SPCP_NS}1" 2>/dev/null || { echo "cannot make network namespaces here" >&2; exit 77; }
work=$(mktemp -d)
pids=()
clean_up() {
  kill -KILL "${pids[@]}" 2>/dev/null || true
  wait 2>/dev/null
  for i in 1 2; do ip netns delete "$SPCP_NS$i"; done
  rm -r "$work"
}
trap clean_up EXIT
ip netns add "${SPCP_NS}2"
ip -n "${SPCP_NS}1" link add wire type veth peer name wire netns "${SPCP_NS}2"
for i in 1 2; do
  ip -n "$SPCP_NS$i" address add "10.77.0.$i/24" dev wire
  ip -n "$SPCP_NS$i" link set wire up
  ip -n "$SPCP_NS$i" link set lo up
done
for i in 1 2; do  # MPI passes over a link that is not yet reported as running
  timeout 20 sh -c "until ip -n $SPCP_NS$i link show wire | grep -q 'state UP'; do sleep 0.1; done"
done
first=(ip netns exec "${SPCP_NS}1")
received() { ip netns exec "${SPCP_NS}2" cat /sys/class/net/wire/statistics/rx_bytes; }

"$bin/python" -c "
import numpy as np
from splitspcp.apps.synthetic import Synthetic
np.save('$work/x.npy', np.asarray(Synthetic(range(4000), 200, 5)))"
printf '#!/bin/sh\nexec bash "%s" --enter "$@"\n' "$(realpath "$0")" > "$work/enter"
chmod +x "$work/enter"

solve() {
  local before
  before=$(received)
  timeout 180 "${first[@]}" "$@" --json --quiet </dev/null
  echo "$(($(received) - before)) bytes crossed the wire"
  [ $(($(received) - before)) -gt 100000 ]
}

MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=wire \
  solve "$bin/mpirun" -launcher ssh -launcher-exec "$work/enter" -iface wire -hosts 10.77.0.1,10.77.0.2 -n 2 \
  "$bin/spcp" decompose "$work/x.npy" -o "$work/mpi"

"${first[@]}" "$bin/dask" scheduler --host 10.77.0.1 --no-dashboard 2>"$work/log" &
pids+=($!)
for i in 1 2; do
  ip netns exec "$SPCP_NS$i" "$bin/dask" worker tcp://10.77.0.1:8786 --host "10.77.0.$i" --nthreads 1 \
    --no-nanny --no-dashboard --local-directory "$work" 2>>"$work/log" &
  pids+=($!)
done
solve "$bin/spcp" decompose "$work/x.npy" -o "$work/dask" --scheduler tcp://10.77.0.1:8786 --workers 2
