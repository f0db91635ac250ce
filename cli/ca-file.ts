import { certificatesIn } from '../store/tls.js';
import { fileError, readText } from './text-file.js';

/** Gives the certificates of a PEM file, and nothing else that it holds, such as a key. */
export async function readCa(path: string): Promise<string> {
  const remedy = 'Give the certificate in PEM; `openssl x509 -inform der -in FILE` converts one from DER.';
  const text = await readText(path).catch((error: unknown) => {
    throw /not a text file|not valid UTF-8/.test(String(error))
      ? fileError(path, undefined, `not a text file. ${remedy}`)
      : error;
  });
  const certificates = certificatesIn(text);
  if (certificates === undefined) throw fileError(path, undefined, `no readable certificate. ${remedy}`);
  return certificates;
}
