// Strips the types from the source into dist/. `npm run lint` is what checks them.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const layers = JSON.parse(readFileSync('tsconfig.json', 'utf8')).include.filter(existsSync);
const entryPoints = layers.flatMap((layer) =>
  readdirSync(layer, { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => join(layer, file)),
);
await build({
  entryPoints,
  outdir: 'dist',
  outbase: '.',
  format: 'esm',
  target: 'node20',
  logLevel: 'warning',
});
