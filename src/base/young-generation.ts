const FLAG = '--max-semi-space-size';
/** From version 13 on, V8 would let each of the two halves grow to 64 MiB. */
const HALF_MIB = 8;

/** Node has this from 22.15 on, and so wherever it is needed. */
type Replaceable = typeof process & { execve?(file: string, args: string[], env: NodeJS.ProcessEnv): never };

/**
 * Keeps V8's young generation within a process's memory target. Only a flag at the start can do that, so the process
 * starts over with it, under the same id. Call it before anything is opened. A size that the user has set is kept.
 */
export function limitYoungGeneration(): void {
  const { execPath, execArgv, argv, env, versions } = process;
  const isSet = [...execArgv, env.NODE_OPTIONS ?? ''].some((flags) => flags.replaceAll('_', '-').includes(FLAG));
  if (isSet || parseInt(versions.v8) < 13) return;
  (process as Replaceable).execve?.(execPath, [execPath, `${FLAG}=${HALF_MIB}`, ...execArgv, ...argv.slice(1)], env);
}
