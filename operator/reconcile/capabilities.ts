import type { FlowMeterSpec } from '../../model/flow-meter.js';

/** Either source follows conntrack, which takes NET_ADMIN. */
const NEEDS = {
  auto: ['BPF', 'PERFMON', 'NET_ADMIN', 'NET_RAW'],
  ebpf: ['BPF', 'PERFMON', 'NET_ADMIN'],
  pcap: ['NET_ADMIN', 'NET_RAW'],
};

/** What the sources of a spec need. One DaemonSet serves every node, so the overrides count for all. */
export function capabilitiesFor({ capture, overrides }: FlowMeterSpec): string[] {
  const sources = [capture.source, ...overrides.flatMap((override) => override.capture?.source ?? [])];
  return NEEDS.auto.filter((name) => sources.some((source) => NEEDS[source].includes(name)));
}
