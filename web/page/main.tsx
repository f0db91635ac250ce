import { render } from 'preact';
import { App } from './app.js';
import { startTheme } from './theme.js';

startTheme();
render(<App />, document.getElementById('page') ?? document.body);
