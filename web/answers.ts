// What only the page's API answers. The page imports these types too.
import type { Extent } from '../model/views.js';

export interface Status extends Extent {
  readonly title: string;
  readonly isDemo: boolean;
  readonly problem?: string;
}
