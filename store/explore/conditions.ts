// From a filter to SQL.
import { formatAddress, parseCidr } from '../../model/address.js';
import { UsageError } from '../../model/errors.js';
import { type EndKey, isEndKey, type Side, SIDES, type Trouble } from '../../model/filter-keys.js';
import { type Filter, portRange, type Term, type Value } from '../../model/filter.js';
import type { Statement } from './statement.js';

export interface Conditions {
  /** What a row must meet. */
  readonly where: string[];
  /** Whether an end is the one that the filter is about. Absent if it is about none. */
  readonly picks?: Record<Side, string>;
}

/** The first key of the filter that only `flows` has a column for. */
export function rawKeyOf(filter: Filter): string | undefined {
  const isRaw = ({ key, side, values }: Term) =>
    key === undefined
      ? values.some(isAddress)
      : ['pod', 'node', 'ip', 'label', 'interface'].includes(key) || (key === 'port' && side === 'client');
  const term = filter.find(isRaw);
  return term && (term.key === 'port' ? 'client.port' : (term.key ?? 'ip'));
}

/** A store that no Weir of this version has written to lacks two columns. */
export function troubleColumn(trouble: Trouble, version: number): string {
  return version < 3 && ['refused', 'unanswered'].includes(trouble)
    ? 'CAST(NULL AS Nullable(UInt32))'
    : trouble;
}

const isAddress = ({ text }: Value) => parseCidr(text) !== undefined;
const any = (options: string[]) => (options.length === 1 ? options[0] : `(${options.join(' OR ')})`);
const likeText = (text: string) => text.replace(/[\\%_]/g, '\\$&');

/** Terms with no side must all hold for the same end, so `namespace=shop workload=db` is one workload. */
export function conditionsOf(filter: Filter, statement: Statement, version = Infinity): Conditions {
  const matches = (column: string, { text, isPattern }: Value) =>
    isPattern
      ? `${column} LIKE ${statement.bind(likeText(text).replaceAll('*', '%'))}`
      : `${column} = ${statement.bind(text)}`;
  const lower = (value: Value) => ({
    ...value,
    text: value.text.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
  });

  function inPrefix(side: Side, { text }: Value): string {
    const cidr = parseCidr(text);
    if (!cidr)
      throw new UsageError(`ip must be an address, or a prefix such as 10.0.0.0/8, and not "${text}".`);
    const edge = (fill: number) => {
      const bytes = cidr.address.map((byte, at) => {
        const hostBits = 255 >> Math.min(8, Math.max(0, cidr.bits - 8 * at));
        return (byte & ~hostBits) | (fill & hostBits);
      });
      return `toIPv6(${statement.bind(formatAddress(bytes))})`;
    };
    return cidr.bits === 128 ? `${side}_ip = ${edge(0)}` : `${side}_ip BETWEEN ${edge(0)} AND ${edge(255)}`;
  }

  function ofEnd(key: EndKey, side: Side, value: Value): string {
    if (key === 'ip') return inPrefix(side, value);
    if (key === 'name') return side === 'server' ? matches('lower(server_name)', lower(value)) : 'false';
    if (key !== 'label') return matches(`${side}_${key}`, value);
    const at = value.text.indexOf('=');
    const name = statement.bind(value.text.slice(0, at));
    const label = matches(`${side}_labels[${name}]`, { ...value, text: value.text.slice(at + 1) });
    return `(mapContains(${side}_labels, ${name}) AND ${label})`;
  }

  function ofWord(value: Value): string {
    if (isAddress(value)) return any(SIDES.map((side) => inPrefix(side, value)));
    const text = likeText(value.text);
    const pattern = statement.bind(`%${value.isPattern ? text.replaceAll('*', '%') : text}%`);
    const columns = SIDES.flatMap((side) => [`${side}_namespace`, `${side}_workload`]);
    return any([...columns, 'service_name', 'server_name'].map((column) => `${column} ILIKE ${pattern}`));
  }

  function ofValue({ key, side }: Term, value: Value): string {
    if (key === undefined) return ofWord(value);
    if (isEndKey(key)) return any((side ? [side] : SIDES).map((end) => ofEnd(key, end, value)));
    if (key === 'has') return `ifNull(${troubleColumn(value.text as Trouble, version)}, 0) > 0`;
    if (key === 'protocol') return matches('transport', lower(value));
    if (key === 'service')
      return matches(
        value.text.includes('/') ? "concat(service_namespace, '/', service_name)" : 'service_name',
        value,
      );
    if (key !== 'port') return matches(key, value);
    const [first, last] = portRange(value.text);
    const range =
      first === last
        ? `= ${statement.bind(first)}`
        : `BETWEEN ${statement.bind(first)} AND ${statement.bind(last)}`;
    if (side) return `${side}_port ${range}`;
    return `(server_port ${range} OR (service_port != 0 AND service_port ${range}))`;
  }

  const ofTerm = (term: Term) => any(term.values.map((value) => ofValue(term, value)));
  const isAboutEnd = ({ key, isNegated }: Term) => key !== undefined && isEndKey(key) && !isNegated;
  const unsided = filter.filter((term) => isAboutEnd(term) && !term.side);
  // `workload=cart name=example.com` is cart's traffic to that name.
  const sideless = unsided.every(({ key }) => key === 'name')
    ? unsided
    : unsided.filter(({ key }) => key !== 'name');
  const where = filter
    .filter((term) => !sideless.includes(term))
    .map((term) => (term.isNegated ? `NOT (${ofTerm(term)})` : ofTerm(term)));
  if (sideless.length > 0) {
    const [client, server] = SIDES.map(
      (side) => `(${sideless.map((term) => ofTerm({ ...term, side })).join(' AND ')})`,
    );
    return { where: [...where, `(${client} OR ${server})`], picks: { client, server } };
  }
  const side = SIDES.find((side) => filter.some((term) => isAboutEnd(term) && term.side === side));
  return { where, picks: side && { client: String(side === 'client'), server: String(side === 'server') } };
}
