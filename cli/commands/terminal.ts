import type { Command } from 'commander';
import { stopSignal } from '../signals.js';
import type { UiOptions } from '../ui.js';
import { examples } from './options.js';
import { addClusterFlags } from './store-flags.js';

export function addUi(weir: Command): void {
  const command = weir
    .command('ui')
    .description("open a cluster's web page, through its operator")
    .option('--port <number>', "the port on this machine's loopback (default: 9410, or else a free one)")
    .option('--no-open', 'only print the address');
  addClusterFlags(command)
    .addHelpText('after', examples('kubectl weir ui', 'kubectl weir ui --context prod -n shop'))
    .action(async (options: UiOptions) => (await import('../ui.js')).ui(options, stopSignal()));
}
