// Regenerates docs/reference.md. A test fails while it is stale.
import { writeFileSync } from 'node:fs';
import { reference, REFERENCE } from './reference/page.js';

writeFileSync(REFERENCE, await reference());
