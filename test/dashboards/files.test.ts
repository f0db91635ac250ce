import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { run } from '../support/process.js';
import { DASHBOARDS } from './grafana.js';

const boards = Object.values(DASHBOARDS);
const variablesOf = (board) => board.templating.list.map(({ name }) => name);

test('the JSON is what the code generates', async () => {
  const script = fileURLToPath(new URL('../../dashboards/generate.ts', import.meta.url));
  await run([process.execPath, '--import', 'tsx', script, '--check']);
});

test('panels are described, lie side by side, and ask the chosen data source as the plugin expects', () => {
  for (const board of boards) {
    assert.equal(board.templating.list[0].current.value, 'weir-clickhouse');
    const cells = new Set();
    for (const { title, description, type, gridPos, targets } of board.panels) {
      assert.ok(description, title);
      const [{ datasource, format, editorType, pluginVersion }] = targets;
      assert.deepEqual(
        [datasource.uid, format, editorType, pluginVersion],
        ['${datasource}', type === 'timeseries' ? 0 : 1, 'sql', '4.0.0'],
      );
      const { x, y, w, h } = gridPos;
      assert.ok(x + w <= 24, title);
      for (let i = 0; i < w * h; i++) {
        const cell = (y + Math.floor(i / w)) * 24 + x + (i % w);
        assert.ok(!cells.has(cell), title);
        cells.add(cell);
      }
    }
  }
});

test("a table's links fill variables that exist from columns that exist", () => {
  const links = boards
    .flatMap((board) => board.panels)
    .flatMap(({ fieldConfig, targets }) =>
      (fieldConfig?.overrides ?? [])
        .flatMap(({ properties }) => properties.filter(({ id }) => id === 'links'))
        .map(({ value }) => [value[0].url, targets[0].rawSql]),
    );
  assert.ok(links.length > 10);
  for (const [url, sql] of links) {
    const target = boards.find(({ uid }) => url.startsWith(`/d/${uid}?`));
    for (const [, variable, column] of url.matchAll(/var-(\w+)=\$\{__data\.fields\.(\w+)/g)) {
      assert.ok(variablesOf(target).includes(variable) && sql.includes(`AS "${column}"`), url);
    }
  }
});
