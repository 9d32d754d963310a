// npm run image -- FILE [TAG]
import { existsSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { buildImage, defaultTag } from './image/ashlar.js';

const [name, tag = defaultTag(), ...extra] = process.argv.slice(2);
if (!name || name.startsWith('-') || extra.length > 0) {
  console.error(
    `usage: npm run image -- FILE [TAG]\nWrites the image as an archive, by default tagged ${defaultTag()}.`,
  );
  process.exit(2);
}

// npm runs scripts in the checkout, but a relative path means the directory it was typed in.
const file = resolve(process.env.INIT_CWD ?? '.', name);
try {
  if (!existsSync(dirname(file))) throw new Error(`the directory ${dirname(file)} does not exist`);
  await buildImage(file, tag);
  console.log(`Wrote ${tag} to ${file} (${Math.round(statSync(file).size / 2 ** 20)} MiB).`);
} catch (error) {
  console.error(`cannot build the image: ${error.message}`);
  process.exit(1);
}
