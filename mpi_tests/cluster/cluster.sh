#!/usr/bin/env bash
# Runs a command on the login node of a private cluster: four hosts under a real SLURM.
#
# The cluster has its own network, mount, host name and process namespaces. Its network has no way
# out, the machine's own SLURM and munge are never seen, and when the command ends so does all
# that it started. It needs root.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

if [ "${1:-}" != --inside ]; then
    source "$here/../../scripts/debian.sh"
    apt_install iproute2 libpmix-dev munge slurm-wlm vde-switch vde-wirefilter || {
        echo "The test cluster needs root, and Debian's slurm-wlm and munge." >&2
        exit 1
    }
    as_root unshare --net --mount --uts --ipc --pid --fork --kill-child --mount-proc \
        env THEVOPT_DATA="${THEVOPT_DATA:-}" "$here/cluster.sh" --inside "$@"
    exit
fi
shift
[ $$ = 1 ] || { echo "--inside is only for the new namespaces" >&2; exit 1; }
export PATH=$PATH:/usr/sbin:/sbin

hosts=(node1 node2 node3 node4)
mount -t tmpfs -o mode=755 cluster /run
mount -t tmpfs cluster /dev/shm
state=/run/cluster
mkdir -p $state/controller /run/munge /run/uts
export THEVOPT_CLUSTER=$state SLURM_CONF=$state/slurm.conf

make_network() {
    local index host
    hostname login
    ip link set lo up
    ip link add switch type bridge
    ip address add 10.77.0.1/24 dev switch
    ip link set switch up
    printf '127.0.0.1 localhost\n10.77.0.1 login\n' >$state/hosts
    for index in "${!hosts[@]}"; do
        host=${hosts[index]}
        echo "10.77.0.$((11 + index)) $host" >>$state/hosts
        ip netns add "$host"
        ip link add "to-$host" master switch up type veth peer name eth0 netns "$host"
        ip -n "$host" address add "10.77.0.$((11 + index))/24" dev eth0
        ip -n "$host" link set eth0 up
        ip -n "$host" link set lo up
        touch "/run/uts/$host"
        unshare --uts="/run/uts/$host" hostname "$host"
    done
    mount --bind $state/hosts /etc/hosts
}

start_slurm() {
    local host cpus binding=none
    cpus=$(getconf _NPROCESSORS_ONLN)
    mungekey --create --keyfile $state/munge.key
    munged --force --key-file $state/munge.key --log-file $state/munge.log \
        --seed-file $state/munge.seed --pid-file $state/munge.pid
    # SLURM can bind ranks only where the hosts' description is true of this machine.
    if [ "$(lscpu --parse=core | grep -v '^#' | sort -u | wc -l)" = "$cpus" ] &&
        [ "$(env -u OMP_NUM_THREADS nproc)" = "$cpus" ]; then
        binding=affinity
    fi
    sed "s|@STATE@|$state|; s|@CPUS@|$cpus|; s|@BINDING@|$binding|" "$here/slurm.conf" >"$SLURM_CONF"
    slurmctld -c
    for host in "${hosts[@]}"; do
        mkdir -p "$state/$host"
        "$here/on-host" "$host" slurmd
    done
    for _ in {1..150}; do
        [ "$(sinfo -h -t idle -o %D 2>/dev/null)" = ${#hosts[@]} ] && return
        sleep 0.2
    done
    echo "SLURM did not start." >&2
    tail -n 20 $state/*.log >&2
    return 1
}

make_network
start_slurm
# This shell stays as process 1, where it reaps the daemons' orphans.
trap 'exit 130' INT TERM
"$@" <&0 &
wait $!
