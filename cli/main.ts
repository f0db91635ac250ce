import { CommanderError } from 'commander';
import { codeOf, UsageError, UserError } from '../model/errors.js';
import { printable } from '../model/text.js';
import { isPlugin, withClusterFlagsLast } from './cluster.js';
import { program } from './program.js';

// As after `| head`. Whoever is writing rows hears of it too, and stops.
process.stdout.on('error', (error: Error) => {
  if (codeOf(error) === 'EPIPE') return;
  if (!process.exitCode) console.error(`weir: cannot write the output: ${error.message}`);
  process.exitCode = 1;
});

try {
  const weir = program();
  if (isPlugin()) weir.name('kubectl weir');
  await weir.parseAsync(withClusterFlagsLast(process.argv.slice(2)), { from: 'user' });
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else if (error instanceof UserError) {
    // A sink that has given up may still hold the process: a stalled pipe, or an exporter's retries.
    const exit = () => process.exit(error instanceof UsageError ? 2 : 1);
    if (process.exitCode && error.message.startsWith('cannot write')) exit(); // said above
    process.stderr.write(`weir: ${error.message.split('\n').map(printable).join('\n')}\n`, exit);
  } else {
    throw error;
  }
}
