// The most memory that a cluster's data path has taken.
import { MiB } from '../../dist/base/geometry.js';
import { memoryOf } from './usage.js';
import { rounded } from './workloads.js';

export const PEAK_BYTES = 256 * MiB;

export function peaksOf(cluster) {
  const peak = (role) =>
    Math.max(...cluster.file.processes.filter((it) => it.role === role).map(({ pid }) => memoryOf(pid).peakBytes));
  return { 'chunk-server': peak('chunk-server'), gateway: peak('gateway') };
}

export const areLow = (peaks) => Object.values(peaks).every((bytes) => bytes < PEAK_BYTES);

export const describePeaks = (subject, peaks) =>
  `${subject}: a chunk server peaked at ${rounded(peaks['chunk-server'] / MiB)} MiB, and the gateway at ` +
  `${rounded(peaks.gateway / MiB)} MiB (target: under ${PEAK_BYTES / MiB}).`;
