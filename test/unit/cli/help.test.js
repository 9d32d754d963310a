import { expect, test } from 'vitest';
import { EXAMPLES } from '../../../src/cli/examples.js';
import { createProgram } from '../../../src/cli/program.js';
import { EXIT_CODES } from '../../../src/base/exit-codes.js';
import { commandFor, userCommands } from './commands.js';

test.each(userCommands())('the help of `%s` has examples, which the command accepts', async (path) => {
  let help = '';
  const find = (parent, name) => parent.commands.find((command) => command.name() === name);
  const command = path.split(' ').reduce(find, createProgram());
  command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
  expect(help).toContain(`Examples:\n  ${EXAMPLES[path][0]}`);
  for (const line of EXAMPLES[path]) expect((await commandFor(line)).path).toBe(path);
});

test('the operator gets its --namespace, which is a global flag too', async () => {
  const images = ['', 'csi-provisioner-', 'csi-attacher-', 'csi-snapshotter-', 'csi-resizer-'].map(
    (it) => `--${it}image=x`,
  );
  expect((await commandFor(`ashlar operator --namespace=here ${images.join(' ')}`)).options.namespace).toBe('here');
  await expect(commandFor(`ashlar operator ${images.join(' ')}`)).rejects.toThrow('--namespace');
});

test('the exit codes are those that scripts depend on', () => {
  const codes = { invalid: 2, 'out-of-range': 2, 'not-found': 3, exists: 4, 'in-use': 5, 'no-space': 6 };
  expect(EXIT_CODES).toEqual({ ...codes, unavailable: 7, 'data-loss': 8, denied: 9 });
});
