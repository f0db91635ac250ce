#!/usr/bin/env bash
# Usage: unshare --net --mount --pid --fork --kill-child capture-any.sh FOLDER NODE
# The new network namespace becomes a node with two pods on a bridge, a Service, masquerade, and VXLAN to
# a second node. Writes what `tcpdump -i any` sees there to FOLDER/{LINUX_SLL,LINUX_SLL2}.pcap, and prints
# the nftables counters of the TCP and UDP that each end sent.
set -euo pipefail
folder=$1 node=$2
mount -t proc proc /proc
mkdir -p /run/netns
mount -t tmpfs tmpfs /run/netns
ends=(a b other)
inside() { nsenter --net="/run/netns/$1" "${@:2}"; }
for end in "${ends[@]}"; do ip netns add "$end"; done

echo 1 >/proc/sys/net/ipv4/ip_forward
ip -batch - <<END
link add br0 up type bridge
address add 10.1.0.1/24 dev br0
link add va up master br0 type veth peer eth0 netns a
link add vb up master br0 type veth peer eth0 netns b
link add eth0 up type veth peer eth0 netns other
address add 192.168.0.1/24 dev eth0
link add vx up type vxlan id 1 remote 192.168.0.2 dstport 8472
address add 10.2.0.1/24 dev vx
END
ip -n other -batch - <<END
link set eth0 up
address add 192.168.0.2/24 dev eth0
link add vx up type vxlan id 1 remote 192.168.0.1 dstport 8472
address add 10.2.0.2/24 dev vx
route add 10.1.0.0/24 via 10.2.0.1
END
for pod in a:2 b:3; do
  ip -n "${pod%:*}" -batch - <<END
link set eth0 up
address add 10.1.0.${pod#*:}/24 dev eth0
route add default via 10.1.0.1
END
done
nft -f - <<END
table ip nat {
  chain before {
    type nat hook prerouting priority -100
    ip daddr 10.96.0.1 dnat to 10.2.0.2
    ip daddr 10.96.0.2 dnat to 10.1.0.3
  }
  chain after {
    type nat hook postrouting priority 100
    ip saddr 10.1.0.0/24 oifname eth0 masquerade fully-random
    ct original ip daddr 10.96.0.2 masquerade fully-random
  }
}
END

counter='table ip sent { chain out { type filter hook output priority 0; th dport != 8472 meta l4proto { tcp, udp } counter; }; }'
nft "$counter"
for end in "${ends[@]}"; do inside "$end" nft "$counter"; done

for type in LINUX_SLL LINUX_SLL2; do
  tcpdump -Z root -i any -y "$type" -s 256 --immediate-mode -U -w "$folder/$type.pcap" 2>"$folder/$type.log" &
  until grep -qs listening "$folder/$type.log"; do kill -0 $! && sleep 0.05; done
done

echoes=$(dirname "$0")/echoes.js
for end in b other; do
  inside "$end" "$node" "$echoes" >"$folder/$end.log" &
  until [[ -s $folder/$end.log ]]; do kill -0 $! && sleep 0.05; done
done
# Until a bridge and its port have once shown a packet in quick succession, SLL cannot tell a stall between
# the two from a packet sent twice. The pings, which are not compared, settle that for each sender.
inside a ping -qAc 4 10.2.0.2 >/dev/null
inside a "$node" "$echoes" 10.1.0.3 10.2.0.2 10.96.0.1 10.96.0.2 192.168.0.2
ping -qAc 4 10.1.0.3 >/dev/null
"$node" "$echoes" 10.1.0.3 10.2.0.2

# Once a last packet, an ARP request, is in both files, so is everything before it.
sleep 0.3
ip link add last up type veth peer name last-peer
ip link set last-peer up
ip address add 10.3.0.1/24 dev last
echo >/dev/udp/10.3.0.2/8472
for type in LINUX_SLL LINUX_SLL2; do
  until [[ $(tcpdump -n -r "$folder/$type.pcap" 2>&1) == *"who-has 10.3.0.2"* ]]; do sleep 0.05; done
done
nft list table ip sent
for end in "${ends[@]}"; do inside "$end" nft list table ip sent; done
