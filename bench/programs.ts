// The benchmarks' small C programs.
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { run, scratchFolder, start } from '../test/support/process.js';
import { inProject } from '../test/support/project.js';

const compiled = new Map();

/** Compiles a file of the project, once, and gives the path of the result. */
export function compile(source, ...libraries) {
  if (!compiled.has(source)) {
    const output = join(scratchFolder(), basename(source, '.c'));
    const compiler = source.endsWith('.bpf.c') ? ['clang', '-target', 'bpf', '-g', '-c'] : ['cc'];
    const flags = ['-O2', '-Wall', '-Wextra', '-Werror', inProject(source), '-o', output];
    compiled.set(
      source,
      run([...compiler, ...flags, ...libraries]).then(() => output),
    );
  }
  return compiled.get(source);
}

/** Starts a program that answers each line of numbers with another. */
export function converse(command, namespace) {
  const running = start(command, { namespace, keepStdin: true });
  const lines = createInterface({ input: running.child.stdout })[Symbol.asyncIterator]();
  running.ask = async (numbers) => {
    running.child.stdin.write(`${numbers.join(' ')}\n`);
    const { value, done } = await lines.next();
    if (done) throw new Error(`${command[0]}: ${(await running.exited).stderr}`);
    return value.split(' ').map(Number);
  };
  return running;
}
