import { messageOf } from '../../model/errors.js';
import type { Log } from '../../model/log.js';
import type { Api } from '../kubernetes/api.js';
import { secretValue } from '../kubernetes/secret.js';
import { Task } from '../task.js';

export interface Login {
  readonly username?: string;
  readonly password?: string;
}

/** Keeps the ClickHouse login of `credentialsSecret` at hand. */
export class Credentials {
  readonly #task: Task;
  #secret: string | undefined;
  #read: { secret: string; login: Login } | undefined;

  constructor(
    private readonly api: Api,
    private readonly namespace: string,
    log: Log,
    onChange: () => void,
  ) {
    this.#task = new Task('credentials', () => this.#refresh(), log, onChange);
  }

  get problem(): string | undefined {
    return this.#secret === undefined ? undefined : this.#task.problem;
  }

  /** Undefined until the Secret has been asked for. If it cannot be read: what it last held, or else empty. */
  get login(): Login | undefined {
    if (this.#secret === undefined) return {};
    return this.#read?.secret === this.#secret ? this.#read.login : undefined;
  }

  want(secret: string | undefined): void {
    if (secret === this.#secret) return;
    this.#secret = secret;
    this.#task.poke();
  }

  close(): void {
    this.#task.close();
  }

  async #refresh(): Promise<void> {
    const secret = this.#secret;
    if (secret === undefined) return;
    try {
      const object = await this.api.call(`/api/v1/namespaces/${this.namespace}/secrets/${secret}`);
      const [username, password] = [secretValue(object, 'username'), secretValue(object, 'password')];
      if (password === undefined) throw new Error('it has no key "password"');
      this.#read = { secret, login: { username, password } };
    } catch (error) {
      // The metering and the other sinks must not wait for this Secret.
      if (this.#read?.secret !== secret) this.#read = { secret, login: {} };
      throw new Error(
        `cannot use the Secret ${this.namespace}/${secret}: ${messageOf(error)}. ` +
          'It needs the keys username and password, and the operator the right to get it.',
        { cause: error },
      );
    }
  }
}
