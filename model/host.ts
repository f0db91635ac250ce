import { formatAddress, parseAddress } from './address.js';

/** What a node knows of itself without any inventory. */
export interface Host {
  readonly addresses: readonly string[];
  /** The UDP ports of its tunnel devices. */
  readonly tunnelPorts: readonly number[];
}

export const NO_HOST: Host = { addresses: [], tunnelPorts: [] };

/** WireGuard's usual port, Calico's for IPv6, and Cilium's. Netlink does not give a device's own. */
export const WIREGUARD_PORTS = [51_820, 51_821, 51_871];
/** VXLAN, VXLAN as Linux first had it, and Geneve. */
export const OVERLAY_PORTS = [4789, 8472, 6081];

/** Those that another node could see in a packet. */
export function reachableAddresses({ addresses }: Host): string[] {
  return [...new Set(addresses.filter((address) => !/^(127\.|169\.254\.|fe80:|::1$)/.test(address)))].sort();
}

/** Says so if a host lacks an address that its node is known to have. */
export function misplacement({ addresses }: Host, nodeAddress: string | undefined): string | undefined {
  const parsed = parseAddress(nodeAddress ?? '');
  if (!parsed || addresses.includes(formatAddress(parsed))) return undefined;
  return (
    `the agent is outside the host's network namespace: no interface here has the node's address ` +
    `${formatAddress(parsed)}. Run it with hostNetwork: true`
  );
}
