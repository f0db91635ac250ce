import { CommanderError } from 'commander';
import { codeOf, UsageError, UserError } from '../model/errors.js';
import { printable } from '../model/text.js';
import { program } from './program.js';

// As after `| head`. Whoever is writing rows hears of it too, and stops.
process.stdout.on('error', (error: Error) => {
  if (codeOf(error) === 'EPIPE') return;
  if (!process.exitCode) console.error(`weir: cannot write the output: ${error.message}`);
  process.exitCode = 1;
});

try {
  await program().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else if (error instanceof UserError) {
    console.error(`weir: ${error.message.split('\n').map(printable).join('\n')}`);
    process.exitCode = error instanceof UsageError ? 2 : 1;
  } else {
    throw error;
  }
}
