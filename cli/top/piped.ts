// `weir top` for a pipe: exact sums, with no rounding and no cutting.
import { setTimeout as sleep } from 'node:timers/promises';
import { currentSecond } from '../../model/clock.js';
import { printable } from '../../model/text.js';
import { MEASURES } from '../../model/views.js';
import type { Database } from '../../store/database.js';
import { extentOf } from '../../store/explore/extent.js';
import { isoTime } from '../../store/export/source.js';
import { NAME_COLUMNS } from './columns.js';
import { caveatsOf, DEFAULT_SECONDS, type Snapshot, snapshotOf, type View, whyEmpty } from './snapshot.js';

export type Output = 'rows' | 'ndjson';

const LOOK_MS = 1000;

/** Each window starts where the one before ended, so their sums add up. */
export async function* following(database: Database, view: View, limit: number): AsyncIterable<Snapshot> {
  const seconds = view.seconds ?? DEFAULT_SECONDS;
  const settled = async () => (await extentOf(database, currentSecond())).settled;
  for (let until = await settled(); ;) {
    const snapshot = await snapshotOf(database, { ...view, seconds, until }, limit);
    yield snapshot;
    until = snapshot.to + seconds;
    while (currentSecond() < until || (await settled()) < until) await sleep(LOOK_MS);
  }
}

/** What limits the numbers goes to standard error. */
export async function* linesOf(
  snapshots: AsyncIterable<Snapshot> | Snapshot[],
  { by }: View,
  output: Output,
): AsyncIterable<string> {
  const names = NAME_COLUMNS[by];
  const titles = ['from', 'to', ...names.map(({ title }) => title.toLowerCase()), ...MEASURES, 'incomplete'];
  if (output === 'rows') yield `${titles.join('\t')}\n`;
  for await (const snapshot of snapshots) {
    const { rows, total, marks, notes } = snapshot;
    const [from, to] = [snapshot.from, snapshot.to].map(isoTime);
    const incomplete = marks.length + notes.length > 0;
    const said = caveatsOf(snapshot);
    if (rows.length === 0) said.push(whyEmpty(snapshot));
    if (rows.length < total.groups)
      said.push(`these are the first ${rows.length} of ${total.groups} rows. --limit says how many.`);
    for (const text of said) process.stderr.write(`weir: ${printable(text)}\n`);
    const lines = rows.map((row) => {
      // JSON leaves some control characters as they are, and reads these escapes back as the same.
      if (output === 'ndjson') return printable(JSON.stringify({ from, to, ...row, incomplete }));
      const cells = [
        from,
        to,
        ...names.map(({ cell }) => cell(row)),
        ...MEASURES.map((name) => row[name]),
        incomplete,
      ];
      return cells.map((cell) => printable(String(cell ?? '')) || '-').join('\t');
    });
    yield lines.map((line) => `${line}\n`).join('');
  }
}
