import { CLIENT_AT, type CountedFlow, SERVER_AT } from '../../model/counted-flow.js';
import { OVERLAY_PORTS, WIREGUARD_PORTS } from '../../model/host.js';
import { ESP, UDP } from '../../model/transport.js';
import type { Surroundings } from './surroundings.js';

/** One node in one second. */
export interface Standpoint {
  readonly node: string;
  /** False where no other node can count anything: alone on a host, or in a file of unknown origin. */
  readonly amongPeers: boolean;
  readonly tunnelPorts: readonly number[];
}

const NODE_TO_NODE_PORTS = [...OVERLAY_PORTS, ...WIREGUARD_PORTS];

/**
 * Whether a flow is this node's to count. Each node that sees the flow works out the same owner, from
 * what all of them know: on which nodes its ends live, and which nodes were metered in that second.
 */
export function owns(flow: CountedFlow, { node }: Standpoint, around: Surroundings, time: number): boolean {
  const from = around.nodeOf(flow.addresses, CLIENT_AT, time);
  if (from !== undefined && around.isMetered(from, time)) return from === node;
  const meteredHere = around.isMetered(node, time);
  // The next node takes this one for the client, and leaves the flow to it.
  if (flow.masked && meteredHere) return true;
  const to = around.nodeOf(flow.addresses, SERVER_AT, time);
  if (to !== undefined && around.isMetered(to, time)) return to === node;
  // An agent that is starting or stopping saw a part of the second, which is better than nothing.
  return meteredHere || (from ?? to ?? node) === node;
}

/** Whether a flow is the outside of a tunnel whose inner packets are counted. */
export function isCarrier(
  flow: CountedFlow,
  { node, tunnelPorts }: Standpoint,
  around: Surroundings,
): boolean {
  const { protocol, clientPort, serverPort } = flow;
  const uses = (ports: readonly number[]) => ports.includes(serverPort) || ports.includes(clientPort);
  const isOwnTunnel = protocol === UDP && uses(tunnelPorts);
  if (!isOwnTunnel && protocol !== ESP && !(protocol === UDP && uses(NODE_TO_NODE_PORTS))) return false;
  const from = around.nodeAt(flow.addresses, CLIENT_AT);
  const to = around.nodeAt(flow.addresses, SERVER_AT);
  return (from !== undefined && to !== undefined) || (isOwnTunnel && (from === node || to === node));
}
