import { isMap, isNode, isScalar, isSeq, LineCounter, parseAllDocuments, visit } from 'yaml';
import type { Document } from 'yaml';
import { messageOf } from '../model/errors.js';
import { fileError } from './text-file.js';

export type KeyPath = readonly PropertyKey[];

export interface YamlDocument {
  readonly value: unknown;
  /** The line of the key or entry at `keys`, or of the nearest one above it that exists. */
  lineOf(keys: KeyPath): number;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

const QUOTE_GLOBS = 'a value that starts with "*" must be in quotes';

/** The documents of YAML or JSON text, without the empty ones. Throws at the first syntax error. */
export function parseDocuments(path: string, text: string): YamlDocument[] {
  const lineCounter = new LineCounter();
  const lineAt = (offset: number) => lineCounter.linePos(offset).line;
  // A pretty error quotes the lines around it, and those could be a Secret's.
  const documents = parseAllDocuments(text, {
    lineCounter,
    merge: true,
    prettyErrors: false,
    logLevel: 'error',
  });
  return documents
    .map((document) => {
      const error = document.errors.at(0);
      if (error) {
        const [start] = error.pos;
        let cause = error.code === 'BAD_ALIAS' ? QUOTE_GLOBS : error.message;
        if (error.code === 'DUPLICATE_KEY')
          cause = `${/[\w./-]+/.exec(text.slice(start))?.[0] ?? 'a key'} is given twice`;
        throw fileError(path, lineAt(start), `not valid YAML or JSON: ${cause}`);
      }
      const lineOf = (keys: KeyPath) => lineAt(offsetOf(document, keys));
      try {
        return { value: document.toJS() as unknown, lineOf };
      } catch (failure) {
        const alias = danglingAlias(document);
        if (alias === undefined) throw fileError(path, lineOf([]), `not valid YAML: ${messageOf(failure)}`);
        throw fileError(path, lineAt(alias), `not valid YAML: ${QUOTE_GLOBS}`);
      }
    })
    .filter(({ value }) => value !== null);
}

function danglingAlias(document: Document): number | undefined {
  let offset: number | undefined;
  visit(document, {
    Alias(_, alias) {
      if (!alias.resolve(document)) offset ??= alias.range?.[0];
    },
  });
  return offset;
}

function offsetOf(document: Document, keys: KeyPath): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const key of keys) {
    let marker: unknown;
    if (isMap(node)) {
      const pair = node.items.find((item) => isScalar(item.key) && String(item.key.value) === key);
      [marker, node] = [pair?.key, pair?.value];
    } else if (isSeq(node)) {
      marker = node = node.items[Number(key)];
    }
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
  }
  return offset;
}
