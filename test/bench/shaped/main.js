// Runs one experiment, in an empty network namespace that becomes the router, and prints its rows as JSON.
import { note } from '../../../dist/cli/output.js';
import * as experiments from './experiments.js';
import { Rig } from './rig.js';

const { experiment, dir, linkBits, ...settings } = JSON.parse(process.argv[2]);
const rig = await new Rig(dir, linkBits).open();
const rows = await experiments[experiment](rig, settings);
for (const volume of rig.harmed) note(`A slow link cost a volume a replica: ${JSON.stringify(volume)}`);
process.stdout.write(JSON.stringify({ rows, harmed: rig.harmed }), () => process.exit(0));
