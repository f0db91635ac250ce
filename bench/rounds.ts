/** Runs each contender once a round, starting with another each time, since the machine's speed drifts. */
export async function interleave(rounds, contenders) {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (let i = 0; i < names.length; i++) {
      const name = names[(round + i) % names.length];
      results[name].push(await contenders[name]());
    }
  }
  return results;
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function spread(values, digits, unit) {
  const [middle, least, most] = [median(values), Math.min(...values), Math.max(...values)].map((n) =>
    n.toFixed(digits),
  );
  return `${middle} ${unit} (${least} to ${most})`;
}

export function printRows(title, rows) {
  console.log(`\n${title}`);
  const widths = [0, 1].map((column) => Math.max(...rows.map((row) => row[column].length)));
  for (const [name, figure, note = ''] of rows) {
    console.log(`  ${name.padEnd(widths[0])}  ${figure.padEnd(widths[1])}  ${note}`.trimEnd());
  }
}
