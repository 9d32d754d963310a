import { runBatch } from './batch.js';

process.on('message', async (batch) => process.send(await runBatch(batch)));
