import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeFrames } from '../../agent/spool/frames.js';
import { eventually } from '../support/wait.js';
import { startWeir } from '../support/weir.js';

/** A node's agent, which can be killed and started again on the same spool. */
export class SpoolingAgent {
  /** What all its processes have logged. */
  #logs = [];

  constructor(operator, node, folder) {
    Object.assign(this, { operator, node, folder });
  }

  get log() {
    return this.#logs.map(({ stderr }) => stderr).join('');
  }

  async start() {
    const { node } = this;
    this.args ??= [...(await this.operator.agentArgs(node.name)), '--spool-dir', this.folder];
    this.process = startWeir(this.args, {
      namespace: node.namespace,
      env: { WEIR_HOST_IP: node.addresses[4] },
    });
    this.#logs.push(this.process);
    await eventually(() => this.process.stderr.includes('"msg":"metering"'), { seconds: 120 });
  }

  stop(signal) {
    return this.process?.stop(signal);
  }

  files(suffix) {
    return readdirSync(join(this.folder, 'v1')).filter((name) => name.endsWith(suffix));
  }

  /** Waits until the second that is running is no longer the tick in hand. */
  async ticked() {
    const second = Math.floor(Date.now() / 1000);
    let before;
    await eventually(
      () => {
        const names = this.files('.tick');
        const frames = names.flatMap((name) => decodeFrames(readFileSync(join(this.folder, 'v1', name))));
        if (frames.some(({ meta }) => meta.time >= second)) return true;
        // On a full disk the files are empty, so they are counted instead.
        if (Date.now() / 1000 > second + 1) before ??= names;
        if (before === undefined || frames.length === names.length) return false;
        return names.filter((name) => !before.includes(name)).length >= 3;
      },
      { seconds: 120 },
    );
  }
}
