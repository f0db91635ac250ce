import { DEFAULTS } from '../model/defaults.js';
import { parseDuration } from '../model/duration.js';
import { UserError } from '../model/errors.js';
import type { Retention, Tier } from '../model/settings.js';
import { enginesOf } from './layout.js';
import type { Layout } from './layout.js';
import { TIERS, ttl } from './migrations.js';

/** ClickHouse's DateTime ends in 2106. An expiry beyond that wraps round, and the rows would go at once. */
const LONGEST_RETENTION = parseDuration('50y');

export const DEFAULT_RETENTION: Retention = {
  raw: parseDuration(DEFAULTS.retention.raw),
  minute: parseDuration(DEFAULTS.retention.minute),
  hour: parseDuration(DEFAULTS.retention.hour),
};

export function bounded(retention: Retention): Retention {
  const bound = (tier: Tier) => {
    if (!(retention[tier] >= 1)) throw new UserError(`retention.${tier} must be at least one second.`);
    return Math.min(Math.ceil(retention[tier]), LONGEST_RETENTION);
  };
  return { ...retention, raw: bound('raw'), minute: bound('minute'), hour: bound('hour') };
}

/** What the tables have, for one that is added: it joins its tier, and a replica must match the others. */
export function retentionIn(layout: Layout, otherwise: Retention): Retention {
  const kept = (tier: Tier) => {
    const engines = Object.keys(TIERS).flatMap((table) =>
      TIERS[table] === tier ? enginesOf(layout, table) : [],
    );
    return Number(/TTL .*?toIntervalSecond\((\d+)\)/.exec(engines.join('\n'))?.[1] ?? otherwise[tier]);
  };
  return { raw: kept('raw'), minute: kept('minute'), hour: kept('hour') };
}

export async function applyRetention(layout: Layout, retention: Retention): Promise<void> {
  for (const [table, tier] of Object.entries(TIERS)) {
    const clause = ttl(retention[tier]);
    if (enginesOf(layout, table).every((engine) => engine.includes(clause))) continue;
    // Each part remembers when it expires, so without this a longer retention would still lose old parts.
    // The tables' `materialize_ttl_recalculate_only` makes it an update of that date, not a rewrite.
    await layout.alter(table, `MODIFY ${clause}`, { materialize_ttl_after_modify: 1 });
  }
}
