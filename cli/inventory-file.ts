import { fileError, readText } from './text-file.js';
import { isRecord, KUBECTL_OCTAL, parseDocuments } from './yaml-documents.js';
import type { KeyPath } from './yaml-documents.js';

const REMEDY = 'Write the file with `kubectl get pods,services,endpointslices,nodes -A -o json`.';

interface Parsed {
  readonly value: unknown;
  lineOf(keys: KeyPath): number | undefined;
}

/** Every Kubernetes object in a JSON or YAML file, out of its Lists and documents. Each has a `kind`. */
export async function loadObjects(path: string): Promise<unknown[]> {
  return parseObjects(path, await readText(path), REMEDY).map(({ value }) => value);
}

/** The same for text, with the place of each object. `remedy` ends the messages. */
export function parseObjects(path: string, text: string, remedy: string): Parsed[] {
  const documents = parseJson(text) ?? parseDocuments(path, text, [KUBECTL_OCTAL]);
  if (documents.length === 0) throw fileError(path, undefined, `the file is empty. ${remedy}`);

  const objects: Parsed[] = [];
  const collect = (document: Parsed, value: unknown, keys: KeyPath, implied: object = {}): void => {
    const object = isRecord(value) ? { ...implied, ...value } : {};
    const { apiVersion, kind, items, metadata } = object as Record<string, unknown>;
    if (Array.isArray(value)) {
      value.forEach((item, i) => collect(document, item, [...keys, i], implied));
    } else if (
      typeof kind === 'string' &&
      kind.endsWith('List') &&
      (Array.isArray(items) || items === null)
    ) {
      // The API's own lists, such as a PodList, give the kind once for all their items.
      const ofItems = kind === 'List' ? {} : { apiVersion, kind: kind.slice(0, -'List'.length) };
      collect(document, items ?? [], [...keys, 'items'], ofItems);
    } else if (
      typeof kind === 'string' &&
      isRecord(metadata) &&
      typeof metadata.name === 'string' &&
      metadata.name
    ) {
      objects.push({ value: object, lineOf: (below) => document.lineOf([...keys, ...below]) });
    } else {
      const what = keys.length > 0 ? `entry ${Number(keys.at(-1)) + 1} is not` : 'not';
      const message = `${what} a Kubernetes object with a kind and a name, or a List of them. ${remedy}`;
      throw fileError(path, document.lineOf(keys), message);
    }
  };
  for (const document of documents) collect(document, document.value, []);
  return objects;
}

/**
 * JSON is YAML too, but a large cluster's would take the YAML parser minutes. Also takes values that follow
 * one another, as `>>` and `jq` write them: each starts at the start of a line, after the end of another.
 */
function parseJson(text: string): Parsed[] | undefined {
  if (!/^\s*[[{]/.test(text)) return undefined;
  try {
    return text
      .split(/(?<=[\]}])\s*\n(?=[[{])/)
      .map((json) => ({ value: JSON.parse(json) as unknown, lineOf: () => undefined }));
  } catch {
    return undefined; // The YAML parser takes flow style, and otherwise names the line.
  }
}
