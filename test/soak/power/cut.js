// A worker thread for one power cut, which would otherwise stall the rig's clients and count as their pause.
import { parentPort, workerData } from 'node:worker_threads';
import { seededRandom } from '../../sim/world.js';
import { cutPower } from './undo.js';

const { dataDirs, survival, seed } = workerData;
const random = seededRandom(seed);
parentPort.postMessage(dataDirs.map((dir) => cutPower(dir, () => random.chance(survival))));
