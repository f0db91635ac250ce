// Bundles the web page, with its libraries, into dist/page/. `build` is esbuild's.
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter } from 'node:path';

export async function bundlePage(build) {
  const { metafile } = await build({
    entryPoints: ['web/page/main.tsx', 'web/page/main.css', 'web/page/index.html', 'web/page/icon.svg'],
    loader: { '.html': 'copy', '.svg': 'copy' },
    outdir: 'dist/page',
    nodePaths: process.env.NODE_PATH?.split(delimiter),
    bundle: true,
    minify: true,
    metafile: true,
    jsx: 'automatic',
    jsxImportSource: 'preact',
    format: 'esm',
    target: 'es2022',
    logLevel: 'warning',
  });
  // Their licences ask to go with every copy.
  const folders = Object.keys(metafile.inputs).flatMap(
    (path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? [],
  );
  const licences = [...new Set(folders)].map(
    (folder) => `${folder.replace(/.*node_modules\//, '')}\n\n${readFileSync(`${folder}/LICENSE`, 'utf8')}`,
  );
  writeFileSync('dist/page/LICENSES.txt', licences.sort().join('\n\n'));
}
