import { z } from 'zod';
import * as value from '../spec-values.js';

export const packetCapture = z.strictObject({
  enabled: value.toggle.default(false).describe('Whether agents carry out PacketCaptures.'),
});
