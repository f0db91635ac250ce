// Debian's Chromium, and the page as a user reads it.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { chromium } from 'playwright-core';
import { run } from '../support/process.js';
import { startWeir } from '../support/weir.js';

export async function startBrowser() {
  const executablePath = (await run(['sh', '-c', 'command -v chromium'])).trim();
  // It can reach nothing but this machine's loopback.
  return chromium.launch({
    executablePath,
    args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  });
}

/** Starts a command that serves the page, on a free port. It has `url`, and `get(route)` for the API. */
export async function startPage(args, options) {
  const server = startWeir([...args, '--listen', '127.0.0.1:0'], options);
  await server.says(/serving the web page/);
  const [, url] = /"url":"(http:[^"]+)"/.exec(server.stderr);
  return Object.assign(server, { url, get: async (route) => (await fetch(`${url}api/v1/${route}`)).json() });
}

/** A tab. When the test ends it must have had no error, no dialog, and no request to another address. */
export async function openTab(t, browser, url, options = {}) {
  const context = await browser.newContext({
    viewport: { width: 1440, height: 1000 },
    locale: 'en-GB',
    timezoneId: 'UTC',
    ...options,
  });
  const tab = await context.newPage();
  const faults = [];
  tab.on('pageerror', (error) => faults.push(error.stack));
  tab.on('dialog', (dialog) => faults.push(dialog.message()));
  tab.on(
    'console',
    (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()),
  );
  tab.on(
    'request',
    (request) => new URL(request.url()).origin !== new URL(url).origin && faults.push(request.url()),
  );
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await tab.goto(url);
  return Object.assign(tab, {
    panel: (name) => tab.getByRole('region', { name, exact: true }),
    state: () => Object.fromEntries(new URL(tab.url()).searchParams),
    /** A table's rows by the titles of its columns. A number is given exactly, and not as it is rounded. */
    rows: (name) => tab.panel(name).evaluate(readTable),
    talkers: () =>
      tab
        .panel('Top talkers')
        .locator('ol a')
        .evaluateAll((links) =>
          links.map((link) => [
            link.querySelector('.who').textContent,
            Number(link.querySelector('data').value),
          ]),
        ),
    total: async () => Number(await tab.panel('Throughput').locator('.summary data').getAttribute('value')),
    nodes: () =>
      tab
        .locator('.node')
        .evaluateAll((nodes) =>
          Object.fromEntries(
            nodes.map((node) => [
              node.ariaLabel.replace(/, [^,]*$/, ''),
              node.getBoundingClientRect().toJSON(),
            ]),
          ),
        ),
    async download(name, button = 'CSV') {
      const [download] = await Promise.all([
        tab.waitForEvent('download'),
        tab.panel(name).getByRole('button', { name: button }).click(),
      ]);
      return readFileSync(await download.path(), 'utf8');
    },
  });
}

function readTable(panel) {
  const titles = [...panel.querySelectorAll('th')].map((title) => title.textContent);
  return [...panel.querySelectorAll('tbody tr')].map((row) =>
    Object.fromEntries(
      [...row.cells].map((cell, at) => [
        titles[at],
        cell.querySelector('data') ? Number(cell.querySelector('data').value) : cell.textContent,
      ]),
    ),
  );
}
