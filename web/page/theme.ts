// The system's theme, unless the user has chosen the other.
import { useEffect, useState } from 'preact/hooks';

const KEPT = 'weir-theme';
const CHANGED = 'weir:theme';
const prefersDark = matchMedia('(prefers-color-scheme: dark)');

const system = () => (prefersDark.matches ? 'dark' : 'light');
const current = () => localStorage.getItem(KEPT) ?? system();

function apply(): void {
  document.documentElement.dataset.theme = current();
  dispatchEvent(new Event(CHANGED));
}

export function startTheme(): void {
  prefersDark.addEventListener('change', apply);
  apply();
}

export function toggleTheme(): void {
  const next = current() === 'dark' ? 'light' : 'dark';
  if (next === system()) localStorage.removeItem(KEPT);
  else localStorage.setItem(KEPT, next);
  apply();
}

export function useTheme(): string {
  const [theme, setTheme] = useState(current);
  useEffect(() => {
    const update = () => setTheme(current());
    addEventListener(CHANGED, update);
    return () => removeEventListener(CHANGED, update);
  }, []);
  return theme;
}

export const colourOf = (name: string) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
