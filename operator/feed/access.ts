import type { Api } from '../kubernetes/api.js';
import { fields, list, text } from '../kubernetes/fields.js';
import { secretValue } from '../kubernetes/secret.js';
import { AGENT, FEED_AUDIENCE, FEED_CA_CONFIG_MAP, FEED_SECRET, MANAGED } from '../names.js';
import { isUsableAuthority, issueCertificate, type KeyPair, makeAuthority } from './certificate.js';

/** How the two ends of the feed know each other: the operator by a certificate, an agent by its token. */
export class FeedAccess {
  readonly #objects: string;
  #issued: { authority: string; pair: KeyPair } | undefined;

  constructor(
    private readonly api: Api,
    private readonly namespace: string,
    /** What agents dial. */
    private readonly host: string,
  ) {
    this.#objects = `/api/v1/namespaces/${namespace}`;
  }

  /** Makes or mends what agents need, and gives the server's certificate: the same one while the authority lasts. */
  async prepare(): Promise<KeyPair> {
    const authority = await this.#authority();
    const configMap = `${this.#objects}/configmaps/${FEED_CA_CONFIG_MAP}`;
    if (fields((await this.api.find(configMap))?.data)['ca.crt'] !== authority.cert) {
      const data = { 'ca.crt': authority.cert };
      await this.api.apply(configMap, { ...manifest('ConfigMap', FEED_CA_CONFIG_MAP), data });
    }
    const account = `${this.#objects}/serviceaccounts/${AGENT}`;
    if (!(await this.api.find(account))) {
      await this.api.apply(account, {
        ...manifest('ServiceAccount', AGENT),
        automountServiceAccountToken: false,
      });
    }
    if (this.#issued?.authority !== authority.cert) {
      this.#issued = { authority: authority.cert, pair: await issueCertificate(authority, this.host) };
    }
    return this.#issued.pair;
  }

  /** Why the holder of this token may not speak for this node; undefined if it may. */
  async refusal(token: string, node: string): Promise<string | undefined> {
    const review = await this.api.call('/apis/authentication.k8s.io/v1/tokenreviews', {
      method: 'POST',
      body: {
        apiVersion: 'authentication.k8s.io/v1',
        kind: 'TokenReview',
        spec: { token, audiences: [FEED_AUDIENCE] },
      },
      silenceSeconds: 10,
    });
    const { authenticated, audiences, user } = fields(review.status);
    if (authenticated !== true || !list(audiences).includes(FEED_AUDIENCE)) {
      return `the token is not valid for the audience ${FEED_AUDIENCE}`;
    }
    const { username, extra } = fields(user);
    if (username !== `system:serviceaccount:${this.namespace}:${AGENT}`) {
      return `the token is not of the ServiceAccount ${this.namespace}/${AGENT}`;
    }
    const bound = text(list(fields(extra)['authentication.kubernetes.io/node-name'])[0]);
    return bound === '' || bound === node ? undefined : `the token is for the node ${bound}, not ${node}`;
  }

  async #authority(): Promise<KeyPair> {
    const path = `${this.#objects}/secrets`;
    const secret = await this.api.find(`${path}/${FEED_SECRET}`);
    const stored = { cert: secretValue(secret, 'tls.crt') ?? '', key: secretValue(secret, 'tls.key') ?? '' };
    if (isUsableAuthority(stored)) return stored;
    const made = await makeAuthority();
    const data = { 'tls.crt': btoa(made.cert), 'tls.key': btoa(made.key) };
    // Neither call overwrites what another operator wrote meanwhile: it fails, and the retry reads that.
    if (secret) {
      await this.api.call(`${path}/${FEED_SECRET}`, { method: 'PUT', body: { ...secret, data } });
    } else {
      const body = { ...manifest('Secret', FEED_SECRET), type: 'kubernetes.io/tls', data };
      await this.api.call(path, { method: 'POST', body });
    }
    return made;
  }
}

function manifest(kind: string, name: string): object {
  return { apiVersion: 'v1', kind, metadata: { name, labels: MANAGED } };
}
