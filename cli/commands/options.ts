import { Option } from 'commander';

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

export const repeated = (value: string, others: string[] | undefined) => [...(others ?? []), value];
export const caOption = () =>
  new Option('--clickhouse-ca <file>', "the authority that signed ClickHouse's certificate, in PEM");
