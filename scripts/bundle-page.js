// Bundles the web page, with its libraries, into dist/page/. `build` is esbuild's.
import { delimiter } from 'node:path';

export async function bundlePage(build) {
  await build({
    entryPoints: ['web/page/main.tsx', 'web/page/main.css', 'web/page/index.html', 'web/page/icon.svg'],
    loader: { '.html': 'copy', '.svg': 'copy' },
    outdir: 'dist/page',
    nodePaths: process.env.NODE_PATH?.split(delimiter),
    bundle: true,
    minify: true,
    jsx: 'automatic',
    jsxImportSource: 'preact',
    format: 'esm',
    target: 'es2022',
    logLevel: 'warning',
  });
}
