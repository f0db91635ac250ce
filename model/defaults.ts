/** What an empty FlowMeter spec means. Apart from the schema, so that a run with no config loads no zod. */
export const DEFAULTS = {
  clusterName: '',
  capture: {
    source: 'auto' as const,
    hook: 'auto' as const,
    maxFlows: 131_072,
    interfaces: { include: ['*'], exclude: ['lo'] },
    ignore: { namespaces: [] as string[], cidrs: [] as string[], ports: [] as number[] },
  },
  podLabels: [] as string[],
  retention: { raw: '3d', minute: '30d', hour: '400d' },
  spool: { maxSize: '1Gi' },
  agent: { nodeSelector: {}, tolerations: [{ operator: 'Exists' as const }], resources: {} },
  database: 'weir',
  otlpInterval: '15s',
};

/** How the API server knows a FlowMeter. */
export const FLOW_METER = { group: 'weir.dev', version: 'v1alpha1', kind: 'FlowMeter', plural: 'flowmeters' };
