import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';

/** Runs a program to its end and gives its standard output. A failure carries all that it printed. */
export function run(program, args = [], options = {}) {
  return new Promise((resolve, reject) => {
    const words = args.map(String);
    execFile(program, words, { maxBuffer: 2 ** 26, ...options }, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      reject(new Error(`${program} ${words.join(' ')} ended with ${error.code ?? error.signal}:\n${stdout}${stderr}`));
    });
  });
}

/** Starts a command that dies with this process. `finished` gives its exit code. */
export function start(command, setprivFlags = []) {
  const child = spawn('setpriv', [...setprivFlags, '--pdeathsig', 'KILL', ...command], {
    cwd: '/',
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  return { child, stderr: () => stderr, finished: once(child, 'close').then(([code]) => code) };
}

/** Runs one fio job that checks a checksum in each block, and gives the job's statistics. */
export async function verifyingFio(options, runner = run) {
  const all = { name: 'job', verify: 'crc32c', verify_fatal: 1, verify_state_save: 0, ...options };
  const flags = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
  const output = await runner('fio', ['--output-format=json', ...flags]);
  return JSON.parse(output.slice(output.indexOf('{'))).jobs[0];
}
