#!/usr/bin/env bash
# `make test-slurm`: the shipped scripts on a real one-node Slurm with Open MPI. Needs root on Debian.
# Everything runs in network, process and mount namespaces of its own, so it reaches nothing and leaves nothing running.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
if [ "${1:-}" != --inside ]; then
  if ! command -v slurmd >/dev/null || ! command -v ompi_info >/dev/null || ! command -v ip >/dev/null; then
    apt-get update -q
    RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive apt-get install -qy slurm-wlm libpmix-dev openmpi-bin iproute2
  fi
  work=$(mktemp -d)
  trap 'rm -r "$work"' EXIT
  unshare --net --pid --mount --uts --fork --kill-child --mount-proc bash "$0" --inside "$work" "$@"
  exit
fi

work=$2
chmod 755 "$work"
hostname node
ip link set lo up
ip address add 10.77.0.1/32 dev lo  # without an address beyond loopback, Slurm cannot resolve any name
printf '127.0.0.1 localhost\n10.77.0.1 node\n' > "$work/hosts"
mount --bind "$work/hosts" /etc/hosts
mkdir "$work"/{state,spool,munge,tmp}
head -c 1024 /dev/urandom > "$work/munge/key"
chmod 600 "$work/munge/key"
munged --force --key-file "$work/munge/key" --socket "$work/munge/socket" --pid-file "$work/munge/pid" \
  --log-file "$work/munge/log" --seed-file "$work/munge/seed"
export SLURM_CONF=$work/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=node
SlurmUser=root
# A requeued job waits until its old credential has expired.
AuthInfo=socket=$work/munge/socket,cred_expire=10
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MailProg=/bin/true
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
TmpFS=$work/tmp
SlurmctldPidFile=$work/ctld.pid
SlurmdPidFile=$work/d.pid
SlurmctldLogFile=$work/ctld.log
SlurmdLogFile=$work/d.log
NodeName=node CPUs=128 RealMemory=512000 State=UNKNOWN
PartitionName=all Nodes=node Default=YES State=UP
CONF
slurmctld
slurmd
timeout 60 sh -c 'until sinfo -ho %t | grep -q idle; do sleep 0.5; done' || { tail "$work"/*.log; exit 1; }

# mpi4py is to load the system's Open MPI, and not the MPICH that the other tests use.
PATH=$(dirname "$(realpath -s "$(command -v "${PYTHON:-python3}")")"):$PATH
export PATH MPI4PY_LIBMPI=libmpi.so.40 MPI4PY_MPIABI=openmpi OMPI_MCA_btl=self,vader OMPI_MCA_btl_vader_single_copy_mechanism=none
export OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_if_base_retain_loopback=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
python -m pytest -q -p no:cacheprovider --basetemp "$work/tests" "$here/on_slurm.py" "${@:3}" || { tail -n 40 "$work/d.log"; exit 1; }
