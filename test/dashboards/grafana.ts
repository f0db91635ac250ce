// What Grafana and its ClickHouse plugin (4.20) do to a dashboard's SQL before ClickHouse sees it.
import { readdirSync, readFileSync } from 'node:fs';

const FOLDER = new URL('../../charts/weir/dashboards/', import.meta.url);

/** The generated dashboards, by the name of their file. */
export const DASHBOARDS = Object.fromEntries(
  readdirSync(FOLDER).map((file) => [
    file.replace('.json', ''),
    JSON.parse(readFileSync(new URL(file, FOLDER), 'utf8')),
  ]),
);

const percentEncode = (text) =>
  encodeURIComponent(text).replace(/[!'()*]/g, (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`);

/** Variables first, in the browser; then macros, wherever they stand. Throws on what it does not model. */
function expand(sql, { from, to, interval = 1 }, variables) {
  const macros = {
    fromTime: `toDateTime(${Math.floor(from)})`,
    toTime_ms: `fromUnixTimestamp64Milli(${Math.round(to * 1000)})`,
    interval_s: interval,
  };
  const expanded = sql
    .replace(/\$\{(\w+):percentencode\}/g, (all, name) =>
      name in variables ? percentEncode(variables[name].value) : all,
    )
    .replace(/\$__(\w+)/g, (all, name) => macros[name] ?? all);
  if (expanded.includes('$')) throw new Error(`cannot expand ${/\$\S*/.exec(expanded)[0]}`);
  return expanded;
}

/**
 * Every query of every dashboard, as `{ id, kind, title, sql }`. `kind` is the panel's type, `variable` or
 * `hidden`. `range` is `{ from, to, interval }` in seconds, and `chosen` has the variables that are not All.
 * `query(sql)` must give rows as objects: it runs the hidden variables, which name the table to read.
 */
export async function expandedQueries(query, range, chosen = {}) {
  const queries = [];
  const answers = new Map();
  for (const [board, { templating, panels }] of Object.entries(DASHBOARDS)) {
    const variables = {};
    for (const { type, name, query: source, hide, allValue } of templating.list) {
      if (type === 'textbox') variables[name] = { value: chosen[name] ?? source };
      if (type !== 'query') continue;
      const sql = expand(source, range, variables);
      queries.push({ id: `${board}: $${name}`, kind: hide ? 'hidden' : 'variable', title: name, sql });
      variables[name] = { value: chosen[name] ?? allValue };
      if (!hide) continue;
      if (!answers.has(sql)) answers.set(sql, await query(sql));
      const [value, text = value] = Object.values(answers.get(sql)[0]);
      variables[name] = { value, text };
    }
    for (const { type, title, targets } of panels) {
      for (const { rawSql } of targets) {
        queries.push({
          id: `${board}: ${title.replace(/ \(\$.*/, '')}`,
          kind: type,
          title: title.replace(/\$\{(\w+):text\}/, (_, name) => variables[name].text),
          sql: expand(rawSql, range, variables),
        });
      }
    }
  }
  return queries;
}
