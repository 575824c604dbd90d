/** The blocks of the page on witnessing, against a site and an issuer on loopback. */
import { readdirSync } from 'node:fs';
import { expect } from 'vitest';
import { scratch } from '../support/cli.js';
import { eventually, scrape } from '../support/gate.js';
import { manualPart } from '../support/manual.js';
import { freePort } from '../support/servers.js';
import { GITHUB_ISSUER } from '../support/sigstore.js';
import { openTerminal } from '../support/terminal.js';
import { oracleRecord, startProvider, startSite, WORKFLOW } from '../support/witness.js';

const { runs } = manualPart('witness');
const page = 'docs/witness.md';

runs('two records form a chain', { page, texts: ['witness create'] }, async (commands) => {
  const site = await startSite({ '/jwks.json': (_, res) => res.end(`version ${site.requests.length}`) });
  const terminal = openTerminal({ swap: { 'https://example.com': site.url }, flags: { witness: ['--offline'] } });
  expect(await terminal.run(commands)).toContain('VERIFIED: 2 records');
});

runs('an old record verifies under a saved key set', { page, texts: ['old.json'] }, async (command) => {
  const provider = await startProvider();
  const iat = Date.parse(/--at (\S+)/.exec(command.code)[1]) / 1000 - 3600;
  const record = await oracleRecord(provider, { iat, claims: { iss: GITHUB_ISSUER } });
  const terminal = openTerminal({
    flags: { witness: ['--offline'] },
    files: { 'old.json': JSON.stringify(record), 'keys.json': JSON.stringify(provider.keySet()) },
    env: { REF: WORKFLOW },
  });
  expect(await terminal.run(command)).toMatch(/ok +workflow-ref.*VERIFIED: 1 record/s);
});

runs('a watch keeps records and serves metrics', { page, texts: ['witness watch'] }, async (watch) => {
  const [site, folder, port] = [await startSite({ '/jwks': '{"keys":[]}' }), scratch(), await freePort()];
  const terminal = openTerminal({
    swap: { '/var/lib/witness': folder, 9464: port },
    flags: { witness: ['--offline', '--simulate'] },
    files: { 'oidc-providers.json': JSON.stringify({ providers: [{ name: 'site', url: `${site.url}/jwks` }] }) },
  });
  await terminal.start(watch, /^site: first record/m);
  const [chain] = readdirSync(folder);
  await eventually(() => scrape(port)).toMatchObject({ [`teegate_witness_up{chain="${chain}"}`]: 1 });
});
