// npm runs this before it packs, links or installs the checkout. Only sometimes has it installed the compiler by then.
import { existsSync } from 'node:fs';

if (existsSync(new URL('../node_modules/esbuild', import.meta.url))) {
  await import('./build.js');
} else if (process.env._PACOTE_NO_PREPARE_ && process.env.npm_config_global === 'true') {
  // Going on would leave a broken installation: npm has linked its temporary clone over the files that it is unpacking.
  console.error('npm cannot build a git URL with --global. Run this instead:');
  console.error('  npm install --global "$(npm pack --silent URL)"');
  process.exitCode = 1;
} else {
  await import('./setup.js');
}
