// Preloaded into each process of a local cluster. The kernel then kills it, even frozen, when `ashlar dev` dies.
import koffi from 'koffi';

const PR_SET_PDEATHSIG = 1;
const SIGKILL = 9;

const prctl = koffi.load(null).func('int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)');
prctl(PR_SET_PDEATHSIG, SIGKILL, 0, 0, 0);
// The parent may have died before that took effect.
if (process.ppid !== Number(process.env.ASHLAR_DEV_PID)) process.exit(1);
