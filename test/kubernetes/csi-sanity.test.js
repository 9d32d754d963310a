import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { GiB } from '../../src/base/geometry.js';
import { mountsUnder, useDriver } from '../system/csi/driver.js';
import { run } from '../system/tools.js';
import { kubeTools } from './lab/tools.js';

/** The suite skips what a driver does not declare, so a capability that went missing would fail nothing else. */
const LEAST_PASSED = 94;
const SECRET = 'open-sesame';

let sanity;
beforeAll(async () => void (sanity = join(await kubeTools(), 'csi-sanity')));
const driver = useDriver();

function writeFile(name, text) {
  writeFileSync(join(driver.dir, name), text);
  return join(driver.dir, name);
}

function writeSecrets() {
  const calls = ['Create', 'Delete', 'ControllerPublish', 'ControllerUnpublish', 'NodeStage', 'NodePublish'];
  return writeFile('secrets.yaml', calls.map((call) => `${call}VolumeSecret: { password: ${SECRET} }\n`).join(''));
}

test.each(['mount', 'block'])(
  'csi-sanity passes with %s volumes, leaks nothing and gets no secret logged',
  async (type) => {
    const report = join(driver.dir, `${type}.json`);
    const flags = {
      'csi.endpoint': `unix://${driver.socket('node')}`,
      'csi.controllerendpoint': `unix://${driver.socket('controller')}`,
      'csi.mountdir': join(driver.kubeletDir, `${type}-target`),
      'csi.stagingdir': join(driver.kubeletDir, `${type}-staging`),
      'csi.secrets': writeSecrets(),
      'csi.testvolumeaccesstype': type,
      'csi.testvolumemutableparameters': writeFile('attributes.yaml', 'replicas: "2"'),
      'csi.testvolumesize': GiB,
      'ginkgo.json-report': report,
      'ginkgo.seed': 1,
      'ginkgo.no-color': true,
    };
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    await run(sanity, args);

    const [{ SpecReports }] = JSON.parse(readFileSync(report, 'utf8'));
    const specs = SpecReports.filter(({ LeafNodeType }) => LeafNodeType === 'It');
    const passed = specs.filter(({ State }) => State === 'passed');
    console.info(`csi-sanity, ${type}: ${passed.length} of ${specs.length} passed, and the rest were skipped`);
    expect(passed.length).toBeGreaterThanOrEqual(LEAST_PASSED);
    expect(await driver.admin.listVolumes()).toEqual([]);
    expect(await driver.admin.listSnapshots()).toEqual([]);
    expect(await driver.attacher.list()).toEqual([]);
    expect(mountsUnder(driver.dir)).toEqual([]);
    expect(driver.log('node')).toContain('NodeStageVolume');
    expect(driver.log('node') + driver.log('controller')).not.toContain(SECRET);
  },
);
