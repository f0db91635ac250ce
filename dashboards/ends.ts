// SQL for the two ends of a flow.

/** Gives the SQL for one of an end's columns, such as `namespace` or `bytes`. */
export type End = (column: string) => string;

export const client: End = (column) => `client_${column}`;
export const server: End = (column) => `server_${column}`;
/** These two need directed rows. */
export const sender: End = (column) => `sender_${column}`;
export const receiver: End = (column) => `receiver_${column}`;

/** The namespace, or the kind in brackets for what has none. */
export function namespaceOf(end: End): string {
  return `if(${end('namespace')} = '', concat('(', ${end('kind')}, ')'), ${end('namespace')})`;
}

/** `shop/cart`, `(node)/worker-1` or `(external)`. */
export function nameOf(end: End): string {
  return `concat(${namespaceOf(end)}, if(${end('workload')} = '', '', '/'), ${end('workload')})`;
}

/** As the column `…_address`, which ClickHouse would work out for every row. */
export function addressOf(end: End): string {
  const ip = end('ip');
  const isIpv4 = `${ip} BETWEEN toIPv6('::ffff:0.0.0.0') AND toIPv6('::ffff:255.255.255.255')`;
  return `substring(toString(${ip}), if(${isIpv4}, 8, 1))`;
}

export const isOutside = (end: End): string => `${end('kind')} = 'external'`;
export const isInside = (end: End): string => `${end('kind')} != 'external'`;

export const PORT = "if(server_port = 0, transport, concat(transport, '/', toString(server_port)))";
export const SERVICE = "if(service_name = '', '', concat(service_namespace, '/', service_name))";
export const BETWEEN_ZONES = "client_zone != server_zone AND client_zone != '' AND server_zone != ''";
