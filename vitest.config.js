import { defineConfig } from 'vitest/config';

const project = (name, minutes, options = {}) => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.js`],
    testTimeout: minutes * 60_000,
    hookTimeout: minutes * 60_000,
    ...options,
  },
});

// Suites that start real processes run one file at a time, so that they do not starve each other of CPU.
const alone = (groupOrder) => ({ fileParallelism: false, sequence: { groupOrder } });

export default defineConfig({
  test: {
    projects: [
      project('unit', 1),
      project('sim', 3),
      project('cluster', 2, alone(1)),
      project('system', 10, alone(2)),
      project('kubernetes', 30, alone(3)),
      project('operations', 30, alone(4)),
    ],
  },
});
