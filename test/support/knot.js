/** A private DNS tree, signed and served by Knot DNS on loopback. */
import { execFileSync, spawn } from 'node:child_process';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { vi } from 'vitest';
import { which } from './needs.js';
import { freePort } from './servers.js';

export const KNOT = ['knotd', 'keymgr', 'kzonesign'];

const parentOf = (name) => name.replace(/^[^.]*\./, '') || '.';

function configure(folder, port, zones, signing) {
  const policies = zones.map(({ name, algorithm = 'ecdsap256sha256', nsec3 = false, bits = 2048 }) => {
    const sizes = algorithm.startsWith('rsa') ? `\n    ksk-size: ${bits}\n    zsk-size: ${bits}` : '';
    return `  - id: "p${name}"\n    algorithm: ${algorithm}\n    nsec3: ${nsec3}${sizes}`;
  });
  const served = zones.map(({ name }) => {
    const keys = signing ? `\n    dnssec-signing: on\n    dnssec-policy: "p${name}"` : '';
    return `  - domain: "${name}"\n    file: "${folder}/${name}zone"${keys}`;
  });
  const path = join(folder, 'knot.conf');
  const head = [`server:\n  rundir: "${folder}"\n  listen: 127.0.0.1@${port}`, `database:\n  storage: "${folder}"`];
  writeFileSync(path, [...head, 'policy:', ...policies, 'zone:', ...served, ''].join('\n'));
  return path;
}

/**
 * Each zone has a `name` and `records`, children before parents. Optional: `algorithm`, `bits`, `nsec3`,
 * `signedAt` (Unix time), `unsigned`, `ds` (edits what the parent publishes) and `tamper` (edits the signed file).
 */
export async function startKnot(zones) {
  const folder = mkdtempSync(join(tmpdir(), 'knot-'));
  const port = await freePort();
  const config = configure(folder, port, zones, true);
  const tool = (name, ...args) =>
    execFileSync(which(name), ['-c', config, ...args], { encoding: 'utf8', stdio: 'pipe' });
  const digests = new Map();
  for (const { name, records = [], signedAt, unsigned, ds = (list) => list, tamper = (text) => text } of zones) {
    const children = zones.filter((child) => child.name !== '.' && parentOf(child.name) === name);
    const cuts = children.flatMap((child) => [`${child.name} NS ns.invalid.`, ...digests.get(child.name)]);
    const apex = [`$ORIGIN ${name}`, '$TTL 60', '@ SOA ns.invalid. admin.invalid. 1 60 60 60 60', '@ NS ns.invalid.'];
    const file = join(folder, `${name}zone`);
    writeFileSync(file, [...apex, ...records, ...cuts, ''].join('\n'));
    if (!unsigned) tool('kzonesign', ...(signedAt ? ['-t', String(signedAt)] : []), name);
    digests.set(name, unsigned ? [] : ds(tool('keymgr', name, 'ds').trim().split('\n')));
    writeFileSync(file, tamper(readFileSync(file, 'utf8')));
  }

  const knotd = spawn(which('knotd'), ['-c', configure(folder, port, zones, false)], { stdio: 'ignore' });
  const exited = once(knotd, 'exit');
  async function stop() {
    knotd.kill();
    await exited;
    rmSync(folder, { recursive: true, force: true });
  }
  const address = `127.0.0.1:${port}`;
  const resolver = new Resolver({ timeout: 500, tries: 1 });
  resolver.setServers([address]);
  const loaded = () => Promise.all(zones.map(({ name }) => resolver.resolveSoa(name)));
  await vi.waitFor(loaded, { timeout: 30_000 }).catch(async (error) => {
    await stop();
    throw error;
  });
  return { port, address, digests, anchors: digests.get('.'), stop };
}
