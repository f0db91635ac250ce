import { isMap, isNode, isScalar, isSeq, LineCounter, parseAllDocuments, visit } from 'yaml';
import type { Document, ScalarTag, YAMLError } from 'yaml';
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

/** kubectl reads `0443` as 291. */
export const KUBECTL_OCTAL: ScalarTag = {
  tag: 'tag:yaml.org,2002:int',
  default: true,
  test: /^0[0-7]+$/,
  resolve: (digits) => parseInt(digits, 8),
};

/** The documents of YAML or JSON text, without the empty ones. Throws at the first syntax error. */
export function parseDocuments(path: string, text: string, tags: readonly ScalarTag[] = []): YamlDocument[] {
  const lineCounter = new LineCounter();
  const lineAt = (offset: number) => lineCounter.linePos(offset).line;
  // A pretty error quotes the lines around it, and those could be a Secret's.
  const documents = parseAllDocuments(text, {
    lineCounter,
    merge: true,
    customTags: (usual) => [...tags, ...usual],
    prettyErrors: false,
    logLevel: 'error',
  });
  return documents
    .map((document) => {
      const error = document.errors.at(0);
      if (error) {
        throw fileError(path, lineAt(error.pos[0]), `not valid YAML or JSON: ${causeOf(error, text)}`);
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

/** The parser's words, or plainer ones for what comes of typing a glob or pasting from a web page. */
function causeOf({ code, message, pos: [start] }: YAMLError, text: string): string {
  const line = text.slice(start === 0 ? 0 : text.lastIndexOf('\n', start - 1) + 1).split('\n', 1)[0];
  if (code === 'BAD_ALIAS') return QUOTE_GLOBS;
  if (code === 'DUPLICATE_KEY') return `${/[\w./-]+/.exec(text.slice(start))?.[0] ?? 'a key'} is given twice`;
  if (line.includes('\u00a0')) return 'this line has a no-break space (U+00A0). Replace it with a plain one.';
  if (line.startsWith('```')) return 'remove the Markdown fence (```)';
  if (/^\s*\/[/*]/.test(line)) return 'a comment starts with #';
  return message;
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
