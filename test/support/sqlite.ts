import { run, start } from './process.js';

const shell = (file, ...flags) => ['sqlite3', '-bail', '-cmd', '.timeout 10000', ...flags, file];

/** Gives the rows of one statement as objects, read by the `sqlite3` shell. */
export async function select(file, sql) {
  return JSON.parse((await run([...shell(file, '-readonly', '-json'), sql])) || '[]');
}

/** The first cell of its first row. */
export async function cell(file, sql) {
  return Object.values((await select(file, sql))[0])[0];
}

/** Has the shell change the file, or make it. */
export function change(file, input) {
  return run(shell(file), { input });
}

/** Has the shell begin a transaction and keep it open. Gives the function that ends it. */
export async function holdOpen(t, file, sql) {
  const holder = start(shell(file), { keepStdin: true });
  t.after(() => holder.stop());
  holder.child.stdin.write(`${sql};\n.shell echo held\n`);
  await holder.says(/held/);
  return () => holder.stop();
}
