#!/bin/sh
# Run tools/slurm/test_jobs.py on a one-node Slurm of its own. Run it as `make check-slurm`, as
# root. On Debian it needs slurmctld, slurmd, slurm-client and iproute2.
#
# This Slurm checks nobody's identity. It is sealed in namespaces of its own: nothing outside can
# reach it, it can reach nothing, and all its processes end with this script.
set -eu

if [ "${1-}" != --sealed ]; then
    for program in slurmctld slurmd sbatch ip unshare; do
        command -v $program > /dev/null || { echo "$program is not installed" >&2; exit 1; }
    done
    [ "$(id -u)" = 0 ] || { echo "only root can start Slurm in namespaces" >&2; exit 1; }
    place=$(mktemp -d)
    trap 'rm -rf "$place"' EXIT
    unshare --net --uts --pid --mount-proc --kill-child sh "$0" --sealed "$place" "$@"
    exit
fi
place=$2
shift 2

hostname localhost
ip link set lo up
# Without an address besides loopback, Slurm cannot resolve even 127.0.0.1. Both ends are in here.
ip link add near type veth peer name far
ip address add 192.0.2.1/24 dev near
ip link set near up
ip link set far up

mkdir "$place/state" "$place/spool"
export SLURM_CONF="$place/slurm.conf"
cat > "$SLURM_CONF" << END
ClusterName=sealed
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
StateSaveLocation=$place/state
SlurmdSpoolDir=$place/spool
SlurmctldPidFile=$place/slurmctld.pid
SlurmdPidFile=$place/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=all Nodes=localhost Default=YES
END
slurmctld -D > "$place/slurmctld.log" 2>&1 &
slurmd -D > "$place/slurmd.log" 2>&1 &
sinfo --version

python -m pytest tools/slurm/test_jobs.py --basetemp "$place/tests" "$@" ||
    { tail -n 20 "$place"/*.log; exit 1; }
