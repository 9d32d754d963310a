import type { Command } from 'commander';
import { PROGRAM } from './options.js';

/** For `--help`, by command. A test runs each line through the parser. */
export const EXAMPLES: Record<string, string[]> = {
  dev: ['ashlar dev --dir /tmp/ashlar', 'ashlar dev --dir /tmp/big --chunk-servers 5 --gateways 2 --tls'],
  'dev kill': ['ashlar dev kill chunk-0'],
  'dev start': ['ashlar dev start chunk-0'],
  status: ['ashlar status', 'ashlar status --context production --json'],
  top: ['ashlar top', 'ashlar top shop/data-postgres-0 --interval 1s', 'ashlar top --count 30 --json > load.jsonl'],
  doctor: [
    'ashlar doctor',
    'ashlar doctor --image registry.example.com/ashlar:0.1.0 --data-dir /mnt/disk',
    'ashlar doctor --local',
  ],
  'volume create': [
    'ashlar volume create data --size 1.5Gi --replicas 2',
    'ashlar volume create test --from-volume data',
    'ashlar volume create restored --from-snapshot monday',
  ],
  'volume list': ['ashlar volume list', 'ashlar volume list --json'],
  'volume show': ['ashlar volume show data', 'ashlar volume show data-postgres-0 -n shop'],
  'volume resize': ['ashlar volume resize data --size 20Gi'],
  'volume modify': ['ashlar volume modify data --replicas 3'],
  'volume import': [
    'ashlar volume import data disk.img',
    'ashlar volume import data /dev/sdb1 --claim shop/data',
    'zstdcat disk.img.zst | ashlar volume import data - --size 10Gi',
  ],
  'volume export': [
    'ashlar volume export data disk.img',
    'ashlar volume export monday disk.img --snapshot',
    'ashlar volume export shop/data - | zstd > disk.img.zst',
  ],
  'volume delete': ['ashlar volume delete data'],
  'volume attach': ['sudo ashlar volume attach data --cluster /tmp/ashlar'],
  'volume detach': ['sudo ashlar volume detach data --cluster /tmp/ashlar'],
  'snapshot create': ['ashlar snapshot create data monday'],
  'snapshot list': ['ashlar snapshot list', 'ashlar snapshot list data'],
  'snapshot delete': ['ashlar snapshot delete monday'],
  scrub: ['ashlar scrub', 'ashlar scrub data --wait'],
  'server list': ['ashlar server list'],
  'server drain': ['ashlar server drain node-3'],
  'server undrain': ['ashlar server undrain node-3'],
  'server remove': ['ashlar server remove node-3'],
  'recover list': ['ashlar recover list /mnt/disk-a /mnt/disk-b /mnt/disk-c'],
  'recover export': ['ashlar recover export data /mnt/disk-a /mnt/disk-b /mnt/disk-c --output data.img'],
  wipe: ['ashlar wipe --context staging'],
};

/** A command with subcommands shows the first example of each. */
export function addExamples(parent: Command, above: string[] = []): void {
  for (const command of parent.commands) {
    const path = [...above, command.name()].join(' ');
    const below = command.commands.flatMap((child) => EXAMPLES[`${path} ${child.name()}`]?.[0] ?? []);
    const lines = [...(EXAMPLES[path] ?? []), ...below].map((line) => `\n  ${line.replace('ashlar', PROGRAM)}`);
    if (lines.length > 0) command.addHelpText('after', `\nExamples:${lines.join('')}`);
    addExamples(command, [...above, command.name()]);
  }
}
