import { constants, isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { codeOf, messageOf, UserError } from '../model/errors.js';
import { printable } from '../model/text.js';

const CAUSES: Partial<Record<string, string>> = {
  ENOENT: 'no such file',
  EACCES: 'permission denied',
  EISDIR: 'it is a folder, not a file',
};

/** A fault in a file that a user gave. `message` may quote the file. */
export function fileError(path: string, line: number | undefined, message: string): UserError {
  return new UserError(printable(`${path}${line === undefined ? '' : `:${line}`}: ${message}`));
}

/** Reads UTF-8, or UTF-16 as PowerShell's `>` writes it, and gives text with plain line ends. */
export async function readText(path: string): Promise<string> {
  let bytes: Buffer;
  try {
    bytes = await readFile(path);
  } catch (error) {
    throw fileError(path, undefined, CAUSES[codeOf(error) ?? ''] ?? messageOf(error));
  }
  return textOf(path, bytes);
}

/** The same for bytes that were read from `path`. */
export function textOf(path: string, bytes: Buffer): string {
  if (bytes.length > constants.MAX_STRING_LENGTH)
    throw fileError(path, undefined, 'too large: the limit is 512 MB');
  // Files joined with `cat` have a byte-order mark at the start of each.
  const text = decode(bytes)
    .replace(/\r+\n?/g, '\n')
    .replace(/^\ufeff+/gm, '');
  if (text.includes('\0')) {
    throw fileError(path, undefined, 'not a text file: expected YAML or JSON, in UTF-8 or UTF-16');
  }
  // A code page does not say which one it is, so any reading of it would be a guess.
  if (text.includes('\ufffd') && !utf16Order(bytes) && !isUtf8(bytes)) {
    throw fileError(path, lineAt(text, text.indexOf('\ufffd')), 'not valid UTF-8. Save the file as UTF-8.');
  }
  return text;
}

function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length;
}

/** With no mark, the zero half of the first character, which is ASCII in YAML and JSON, gives the order. */
function utf16Order(bytes: Buffer): 'little' | 'big' | undefined {
  if (bytes.length < 2) return undefined;
  const mark = bytes.readUInt16BE();
  if (mark === 0xfffe || bytes[1] === 0) return 'little';
  return mark === 0xfeff || bytes[0] === 0 ? 'big' : undefined;
}

function decode(bytes: Buffer): string {
  const order = utf16Order(bytes);
  if (!order) return bytes.toString();
  const units = bytes.subarray(0, bytes.length & ~1);
  return (order === 'big' ? Buffer.from(units).swap16() : units).toString('utf16le');
}
