import { z } from 'zod';
import { DEFAULTS } from './defaults.js';

export const flowMeterSpec = z.strictObject({
  capture: z.strictObject({
    source: z.enum(['auto', 'ebpf', 'pcap']).default(DEFAULTS.capture.source),
    hook: z.enum(['auto', 'tcx', 'clsact']).default(DEFAULTS.capture.hook),
    maxFlows: z.int().default(DEFAULTS.capture.maxFlows),
    interfaces: z.strictObject({ include: z.array(z.string()), exclude: z.array(z.string()) }),
    ignore: z.strictObject({
      namespaces: z.array(z.string()),
      cidrs: z.array(z.string()),
      ports: z.array(z.int()),
    }),
  }),
});

export type FlowMeterSpec = z.output<typeof flowMeterSpec>;
