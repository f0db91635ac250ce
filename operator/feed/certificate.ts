import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;

/** Both in PEM. */
export interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

function newKeys(): Promise<webcrypto.CryptoKeyPair> {
  return webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
}

function keyPair(certificate: x509.X509Certificate, key: webcrypto.CryptoKey): KeyPair {
  return {
    cert: `${certificate.toString('pem')}\n`,
    key: KeyObject.from(key).export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}

/** A node's clock may be behind. */
function yesterday(): Date {
  return new Date(Date.now() - DAY_MS);
}

export async function makeAuthority(): Promise<KeyPair> {
  const keys = await newKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    name: 'CN=Weir feed authority',
    notBefore: yesterday(),
    notAfter: new Date(Date.now() + 3650 * DAY_MS),
    signingAlgorithm: ALGORITHM,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
  });
  return keyPair(certificate, keys.privateKey);
}

/** False for anything but an authority with its own P-256 key and a month to live. */
export function isUsableAuthority({ cert, key }: KeyPair): boolean {
  try {
    const [certificate, privateKey] = [new X509Certificate(cert), createPrivateKey(key)];
    return (
      certificate.ca &&
      privateKey.asymmetricKeyDetails?.namedCurve === 'prime256v1' &&
      certificate.checkPrivateKey(privateKey) &&
      Date.parse(certificate.validTo) > Date.now() + 30 * DAY_MS
    );
  } catch {
    return false;
  }
}

/** A certificate for a name or an address, valid for as long as the authority is. Only a peer's can be a client's. */
export async function issueCertificate(
  authority: KeyPair,
  host: string,
  use: 'server' | 'peer' = 'server',
): Promise<KeyPair> {
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  const issuer = new x509.X509Certificate(authority.cert);
  const issuerKey = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const keys = await newKeys();
  const certificate = await x509.X509CertificateGenerator.create({
    subject: 'CN=Weir feed',
    issuer: issuer.subjectName,
    notBefore: yesterday(),
    notAfter: issuer.notAfter,
    signingAlgorithm: ALGORITHM,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', issuerKey, ALGORITHM, false, ['sign']),
    extensions: [
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension(use === 'peer' ? [serverAuth, clientAuth] : [serverAuth]),
      new x509.SubjectAlternativeNameExtension([{ type: isIP(host) ? 'ip' : 'dns', value: host }]),
    ],
  });
  return keyPair(certificate, keys.privateKey);
}
