import type { Command } from 'commander';
import type { ServerInfo } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { withAdmin } from './connect.js';
import { PROGRAM } from './options.js';
import { byName, report, table } from './output.js';
import { painted } from './terminal.js';

export const serverTable = (servers: ServerInfo[]): string =>
  table([
    ['NAME', 'NODE', 'STATE', 'CHUNKS', 'USED', 'CAPACITY', 'ADDRESS', 'ID'],
    ...servers.map((server) => [
      server.name,
      server.node,
      painted(server.state) + (server.draining ? ',draining' : ''),
      server.chunks,
      formatSize(server.usedBytes),
      formatSize(server.capacityBytes),
      server.address,
      server.id,
    ]),
  ]);

const drain = (draining: boolean) => async (server: string, _: object, command: Command) => {
  await withAdmin(command, (admin) => admin.drainServer(server, draining));
  report(command, { server, draining }, () =>
    draining
      ? `Draining ${server}. It can be removed once \`${PROGRAM} server list\` shows it with 0 chunks.`
      : `${server} takes replicas again.`,
  );
};

export function addServerCommands(program: Command): void {
  const parent = program.command('server').description('list, empty and remove chunk servers');
  const onServer = (name: string, description: string): Command =>
    parent.command(name).description(description).argument('<server>', 'its name or id');

  parent
    .command('list')
    .description('list the chunk servers')
    .action(async (_: object, command: Command) => {
      const { servers, majority } = await withAdmin(command, (admin) => admin.status());
      report(command, byName(servers), serverTable);
      if (!majority) throw new AshlarError('unavailable', 'the managers have no majority, so this may be out of date');
    });
  onServer('drain', 'move every replica off a server, and put no new ones on it').action(drain(true));
  onServer('undrain', 'let a server hold replicas again').action(drain(false));
  onServer('remove', 'forget a server that holds no replica').action(
    async (server: string, _: object, command: Command) => {
      await withAdmin(command, (admin) => admin.removeServer(server));
      report(command, { server, removed: true }, () => `Removed ${server}.`);
    },
  );
}
