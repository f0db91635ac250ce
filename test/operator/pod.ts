import { timestamp } from '../support/kubernetes.js';

/** A pod as the API gives it. `ran` and `stopped` are the times of its container; the UID is the name. */
export function pod(name, { ip, started, ran, stopped, phase, owner, labels, spec, created = started }) {
  const state = stopped
    ? { terminated: { startedAt: timestamp(ran), finishedAt: timestamp(stopped) } }
    : { running: { startedAt: ran && timestamp(ran) } };
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      name,
      uid: name,
      namespace: 'shop',
      labels,
      creationTimestamp: timestamp(created),
      ownerReferences: owner && [{ uid: owner.name, controller: true, ...owner }],
    },
    spec: { nodeName: 'n1', ...spec },
    status: {
      phase: phase ?? (stopped ? 'Succeeded' : 'Running'),
      startTime: timestamp(started),
      podIPs: ip && [ip].flat().map((address) => ({ ip: address })),
      containerStatuses: ran && [{ restartCount: 0, state }],
    },
  };
}
