// One cluster's life from install to wipe.
import { certificates } from './scenarios/certificates.js';
import { failover } from './scenarios/failover.js';
import { install } from './scenarios/install.js';
import { operator } from './scenarios/operator.js';
import { reinstall } from './scenarios/reinstall.js';
import { restarts } from './scenarios/restarts.js';
import { inOneLab } from './scenarios/suite.js';
import { volumes } from './scenarios/volumes.js';

inOneLab([install, volumes, operator, failover, restarts, certificates, reinstall]);
