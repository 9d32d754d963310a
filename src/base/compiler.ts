// For processes that run the same short path for each request.
import { setFlagsFromString } from 'node:v8';
import { keepSpecimen } from './specimens.js';

export const V8 = parseInt(process.versions.v8);

const FLAGS = [
  // Otherwise code that runs once for each request is half as fast for some ten thousand of them.
  ...(V8 === 11 ? ['--interrupt-budget=10000'] : []),
  ...(V8 >= 13 ? ['--invocation-count-for-maglev=100', '--invocation-count-for-turbofan=600'] : []),
  // Compiling a write's path takes a process a second, just as it gets busy. These save a third of that.
  '--max-inlined-bytecode-size-cumulative=300',
  '--no-turbo-loop-peeling',
];

/** Node puts these behind getters, which compiled code has to look up and call at every use. */
const GLOBALS = ['Buffer', 'performance'] as const;

export function tuneCompiler(): void {
  for (const flag of FLAGS) setFlagsFromString(flag);
  for (const name of GLOBALS) Object.defineProperty(globalThis, name, { value: globalThis[name], writable: true });
  keepSpecimen(setImmediate(() => {}));
}
