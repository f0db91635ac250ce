import { fileURLToPath } from 'node:url';
import { start } from './process.js';

export const WEIR = fileURLToPath(new URL('../../bin/weir', import.meta.url));

/** Starts the built command on the Node that runs the tests. Takes the options of `start`. */
export function startWeir(args, options) {
  return start([process.execPath, WEIR, ...args], options);
}

/** Runs it to its end, and gives `{ code, stdout, stderr }`. */
export function weir(args, options) {
  return startWeir(args, options).exited;
}

/** The whole lines of `--output ndjson`, or of a log. */
export function parseLines(text) {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}
