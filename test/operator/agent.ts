import { FeedClient } from '../../agent/feed-client.js';
import { Mirror } from './mirror.js';

export const QUIET = { debug() {}, info() {}, warn() {}, error() {} };

export const HEALTHY = {
  generation: 1,
  metering: true,
  source: 'ebpf',
  interfaces: ['eth0'],
  addresses: [],
  sinks: [],
  problems: [],
  warnings: [],
  losses: {},
};

/** The real feed client with no meter behind it. It reports what `say` gives it, and closes with the test. */
export function connectAgent(t, { url, caFile, tokenFile, node }) {
  let report = { ...HEALTHY, node, generation: 0 };
  const agent = {
    mirror: new Mirror(),
    /** Each of the settings, with how many snapshots had come before them. */
    received: [],
    get settings() {
      return agent.received.at(-1)?.settings;
    },
    say(news) {
      report = { ...report, ...news };
      agent.client.report(report);
    },
  };
  agent.client = new FeedClient({
    url,
    caFile,
    tokenFile,
    node,
    log: QUIET,
    onInventory: agent.mirror.take,
    onSettings(settings, generation) {
      agent.received.push({ settings, generation, snapshots: agent.mirror.snapshots });
      agent.say({ generation });
    },
  });
  agent.client.start();
  const timer = setInterval(() => agent.say({}), 500);
  t.after(() => {
    clearInterval(timer);
    return agent.client.close();
  });
  return agent;
}
