import { createProgram } from '../../../src/cli/program.js';

function* below(parent, above = []) {
  for (const command of parent.commands) {
    yield [[...above, command.name()].join(' '), command];
    yield* below(command, [...above, command.name()]);
  }
}

/** The commands that people type, such as `volume show`. */
export function userCommands() {
  const program = createProgram();
  const shown = program.createHelp().visibleCommands(program);
  const typed = shown.filter((command) => command.helpGroup() === 'Commands:' && command.name() !== 'help');
  return [...below({ commands: typed })]
    .filter(([path, it]) => it.commands.length === 0 || path === 'dev')
    .map(([path]) => path);
}

/** Parses the `ashlar` command in a line of shell, and runs nothing. Throws if it would be refused. */
export async function commandFor(line) {
  const program = createProgram();
  let parsed;
  for (const [path, command] of [['', program], ...below(program)]) {
    command.configureOutput({ writeErr() {}, writeOut() {} });
    if (path) command.action(() => void (parsed = { path, options: command.opts() }));
  }
  await program.parseAsync(/\bashlar ([^|>#&)]*)/.exec(line)[1].trim().split(/\s+/), { from: 'user' });
  return parsed;
}
