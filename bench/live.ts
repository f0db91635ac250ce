import { compareCosts } from './cost.js';

const PEERS = ['nfpcapd', 'softflowd', 'pmacctd'];

export const small = () =>
  compareCosts({
    title: '64-byte UDP at full rate in 10,000 flows',
    load: { frame: 64, flows: 10_000 },
    names: ['tc', 'libpcap', ...PEERS, 'ebpf', 'pcap'],
    rounds: 21,
    targets: { ebpf: 0.35, pcap: 0.75 },
  });

export const gigabit = () =>
  compareCosts({
    title: '1 Gbit/s of full-size frames in 1,000 flows',
    load: { frame: 1514, flows: 1000, rate: Math.ceil(1e9 / 8 / 1514) },
    names: ['tc', 'libpcap', ...PEERS, 'ebpf', 'pcap'],
    rounds: 9,
    targets: { ebpf: 0.6 },
  });

export const newFlows = () =>
  compareCosts({
    title: 'A new flow with each packet',
    load: { frame: 64, flows: 100_000, life: 1, rate: 100_000 },
    names: [...PEERS, 'ebpf', 'pcap'],
    rounds: 9,
    targets: { ebpf: 0.6 },
  });
