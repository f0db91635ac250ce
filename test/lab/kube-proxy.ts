const FAMILIES = [
  {
    family: 4,
    ip: 'ip',
    pods: '10.244.0.0/16',
    nodes: '10.77.0.0/25',
    at: (address, port) => `${address}:${port}`,
  },
  {
    family: 6,
    ip: 'ip6',
    pods: 'fd00:244::/32',
    nodes: 'fd77::/120',
    at: (address, port) => `[${address}]:${port}`,
  },
];
const TRANSPORTS = 'meta l4proto { tcp, udp }';

/** The NAT that kube-proxy and a CNI do between them, as one nftables ruleset. */
export function natRules(services) {
  const rules = FAMILIES.flatMap(({ family, ip, pods, at }) =>
    services.flatMap(({ addresses, port, nodePort, backend, targetPort }) => {
      const dialled = `${ip} daddr ${addresses[family]} ${TRANSPORTS} th dport ${port}`;
      const dnat = `dnat ${ip} to ${at(backend.addresses[family], targetPort)}`;
      return [
        // Replies to a stranger, or to the backend itself, would not come back through this node.
        `${dialled} ${ip} saddr != ${pods} meta mark set 1`,
        `${dialled} ${ip} saddr ${backend.addresses[family]} meta mark set 1`,
        `${dialled} ${dnat}`,
        nodePort
          ? `meta nfproto ipv${family} fib daddr type local ${TRANSPORTS} th dport ${nodePort} meta mark set 1 ${dnat}`
          : '',
      ];
    }),
  );
  const egress = FAMILIES.map(
    ({ ip, pods, nodes }) =>
      `${ip} saddr ${pods} ${ip} daddr != { ${pods}, ${nodes} } oifname eth0 masquerade fully-random`,
  );
  return `table inet proxy {
    chain services { ${rules.filter(Boolean).join('\n')}\n}
    chain prerouting { type nat hook prerouting priority dstnat; jump services; }
    chain output { type nat hook output priority -100; jump services; }
    chain postrouting {
      type nat hook postrouting priority srcnat;
      meta mark 1 meta mark set 0 masquerade fully-random
      ${egress.join('\n')}
    }
  }`;
}

/** The same Services rewritten packet by packet, unknown to conntrack, as an eBPF datapath does it. */
export function statelessRules(services) {
  const rules = FAMILIES.flatMap(({ family, ip }) =>
    services.map(({ addresses, backend, port }) => ({
      ip,
      port,
      service: addresses[family],
      pod: backend.addresses[family],
    })),
  );
  const there = rules.map(
    ({ ip, port, service, pod }) =>
      `${ip} daddr ${service} ${TRANSPORTS} th dport ${port} ${ip} daddr set ${pod}`,
  );
  const back = rules.map(
    ({ ip, port, service, pod }) =>
      `${ip} saddr ${pod} ${TRANSPORTS} th sport ${port} oifname "veth*" ${ip} saddr set ${service}`,
  );
  return `table inet proxy {
    chain prerouting { type filter hook prerouting priority raw; ${there.join('\n')}\n}
    chain postrouting { type filter hook postrouting priority 0; ${back.join('\n')}\n}
  }`;
}
