// Sums, groups and rankings of plain rows, in the order and the form in which ClickHouse gives them.

export const utc = (time) => new Date(time * 1000).toISOString().slice(0, 19).replace('T', ' ');
export const sum = (rows, value) => rows.reduce((total, row) => total + value(row), 0);
export const compare = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));

export function groups(rows, keyOf) {
  const found = new Map();
  for (const row of rows) {
    const key = keyOf(row);
    if (!found.has(key)) found.set(key, []);
    found.get(key).push(row);
  }
  return [...found].sort(([a], [b]) => compare(a, b));
}

export const field = (key) => (row) => row[key];
export const stat = (rows, value) => [{ value: sum(rows, value) }];
export const choices = (names) =>
  [...new Set(names)]
    .filter(Boolean)
    .sort(compare)
    .map((choice) => ({ choice }));

export function top(rows, keysOf, sums, weight, limit = 50) {
  const ranked = groups(rows, (row) => Object.values(keysOf(row)).join('\0'))
    .map(([, members]) => members)
    .sort((a, b) => sum(b, weight) - sum(a, weight));
  const line = (members, keys) => ({
    ...keys,
    ...Object.fromEntries(Object.entries(sums).map(([column, value]) => [column, sum(members, value)])),
  });
  const lines = ranked.slice(0, limit).map((members) => line(members, keysOf(members[0])));
  const rest = ranked.slice(limit).flat();
  if (rest.length === 0) return lines;
  return [
    ...lines,
    line(rest, Object.fromEntries(Object.keys(keysOf(rest[0])).map((key) => [key, '(other)']))),
  ];
}
