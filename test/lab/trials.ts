import assert from 'node:assert/strict';
import { SOURCES, startAgents } from './agents.js';
import { Lab } from './lab.js';
import { settle, VARIANTS } from './talks.js';

const TWO_NODES = { node1: ['web', 'cache'], node2: ['db'] };
export const only = (transport) => VARIANTS.filter((variant) => variant.transport === transport);

/** Runs `traffic` under both sources at once, and then `check` as a test for each. */
export async function underBoth(t, lab, traffic, check, options) {
  const agents = await Promise.all(SOURCES.map((source) => startAgents(lab, source, options)));
  const [ran] = await Promise.allSettled([traffic(agents)]);
  await settle();
  const results = await Promise.all(agents.map(({ finish }) => finish()));
  assert.ifError(ran.reason);
  for (const [i, rows] of results.entries())
    await t.test(`with ${SOURCES[i]}`, (sub) => check(rows, SOURCES[i], sub));
}

/** A lab that goes when the test ends. By default `web` and `cache` are on node1, and `db` on node2. */
export async function build(t, description) {
  const lab = await Lab.build({ nodes: TWO_NODES, ...description });
  t.after(() => lab.remove());
  return lab;
}
