import { fail, guardOutput } from './failure.js';
import { createProgram } from './program.js';

guardOutput();
process.on('uncaughtException', fail);
createProgram().parseAsync().catch(fail);
