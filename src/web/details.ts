/** What stands behind a verdict: the checks, dependencies, claims and certificates. */

import { isObject } from '../util/object.ts';
import type { Fault } from '../verify/errors.ts';
import { causeOf } from '../verify/faults.ts';
import { PLATFORMS } from '../verify/platforms.ts';
import type { CertificateSummary, Check, VerifyResult } from '../verify/types.ts';
import { commonName } from '../verify/x509/certificate.ts';
import { type Child, html, mark } from './dom.ts';
import { drawGraph } from './graph.ts';
import { BOUND, describeCheck, isDebug } from './words.ts';

type Result = Partial<VerifyResult>;
type TableRow = [name: string, value: unknown];

const STATUSES: Record<Check['status'], string> = { failed: 'Failed: ', skipped: 'Not checked: ', passed: '' };
/** A document can hold megabytes of `data`. */
const MAX_ROWS = 500;
const MAX_UNFOLDED = 2;

function card(title: string, ...children: Child[]): HTMLElement {
  return html('section', { class: 'card', 'aria-label': title }, html('h2', {}, title), ...children);
}

function folded(title: string, ...children: Child[]): HTMLElement {
  return html('details', {}, html('summary', {}, title), ...children);
}

function showCheck({ name, status, detail }: Check, faults: Fault[]): HTMLElement {
  // The detail of a failure has advice for the command line.
  const lines = status === 'failed' ? faults.flatMap((fault) => causeOf(fault).split('\n')) : [detail];
  const said = html('small', {}, lines.join('; '));
  const undecided = status === 'failed' && faults.every(({ code }) => code === 'collateral-unavailable');
  const label = status === 'skipped' && isDebug(name) ? 'Failed, but accepted: ' : STATUSES[status];
  const words = [html('b', {}, undecided ? 'Undecided: ' : label), describeCheck(name)];
  const rest = lines.length > MAX_UNFOLDED ? folded(`${lines.length} reasons`, said) : said;
  const attributes = { class: status, 'data-check': name, 'data-undecided': String(undecided) };
  return html('li', attributes, mark(undecided ? 'undecided' : status), html('div', {}, ...words, rest));
}

/** What needs attention comes first. A check that failed for several devices is listed once. */
function listChecks(checks: Check[], faults: Fault[] = []): HTMLElement {
  const having = (wanted: Check['status']): Check[] => checks.filter(({ status }) => status === wanted);
  const failed = new Map(having('failed').map((check) => [check.name, check]));
  const items = [...failed.values(), ...having('skipped'), ...having('passed')].map((one) =>
    showCheck(
      one,
      faults.filter(({ check }) => check === one.name),
    ),
  );
  return html('ul', { class: 'checks' }, ...items);
}

function listRows(rows: TableRow[]): HTMLElement {
  const given = rows.filter(([, value]) => value !== undefined && value !== null && value !== '');
  const shown = given.length > MAX_ROWS ? [...given.slice(0, MAX_ROWS), ['…', 'and more']] : given;
  const items = shown.map(([name, value]) =>
    html('div', {}, html('dt', {}, name), html('dd', {}, html('code', {}, String(value)))),
  );
  return html('dl', {}, ...items);
}

function flatten(value: unknown, path: string[] = []): TableRow[] {
  if (!isObject(value) && !Array.isArray(value)) return [[path.join('.'), value]];
  return Object.entries(value).flatMap(([name, inner]) => flatten(inner, [...path, name]));
}

function boundRows({ bound = {} }: Result): TableRow[] {
  return Object.entries(BOUND).map(([name, words]) => [words, bound[name as keyof typeof BOUND]]);
}

function showClaims({ platform, claims, measured = [], data, ...result }: Result): Child[] {
  const tls = isObject(data?.tls) ? data.tls : {};
  const { type, ...levels } = claims?.tcb ?? {};
  const rows: TableRow[] = [
    ['Hardware', platform && PLATFORMS[platform].name],
    ['Quote', result.member],
    ['Measurement', claims?.launch_digest],
    ...measured.flatMap(({ rtmrs = [] }) => rtmrs.map((rtmr, index): TableRow => [`RTMR${index}`, rtmr])),
    [
      'Firmware',
      flatten(levels)
        .map((level) => level.join(' '))
        .join(', '),
    ],
    ['Patch status', result.tcb_status],
    ['Advisories', result.advisory_ids?.join(', ')],
    ['Made at', data?.timestamp],
    ['TLS certificate', tls.public],
    ['TLS key origin', tls.key_origin],
    ['Config digest', data?.config_digest],
    ['Encryption key', result.hpke_key],
    ...boundRows(result),
    ['Report data', claims?.report_data],
  ];
  return [
    listRows(rows),
    folded('Every field of the evidence', listRows(flatten(claims?.platform_data))),
    data && folded('The server’s own statement', listRows(flatten(data))),
  ];
}

function listChain(chain: CertificateSummary[]): HTMLElement {
  const items = chain.map(({ subject, issuer, not_before: from, not_after: until, sha256 }) =>
    html(
      'li',
      { class: subject === issuer ? 'root' : '' },
      html('strong', {}, commonName(subject)),
      html(
        'small',
        {},
        `${subject === issuer ? 'Root' : `Signed by ${commonName(issuer)}`} · ${from.slice(0, 10)} to ${until.slice(0, 10)}`,
      ),
      html('code', {}, sha256),
    ),
  );
  return html('ol', { class: 'chain' }, ...items);
}

function listDevices({ gpus = [], switches = [] }: Result): HTMLElement {
  const rows = [...gpus, ...switches].map(
    ({ model, serial, driver_version: driver, vbios_version: vbios, mode }): TableRow => {
      const facts = [driver && `driver ${driver}`, `VBIOS ${vbios}`, mode && `${mode} mode`, `serial ${serial}`];
      return [model, facts.filter(Boolean).join(', ')];
    },
  );
  return listRows(rows);
}

function showMachine(title: string, machine: VerifyResult): HTMLElement {
  const rows: TableRow[] = [
    ['Measurement', machine.claims.launch_digest],
    ...boundRows(machine),
    ['Not verified', machine.unverified.join(', ')],
  ];
  const devices = machine.gpus && listDevices(machine);
  return folded(`${title}: ${PLATFORMS[machine.platform].name}`, listRows(rows), devices, listChecks(machine.checks));
}

function showDependencies({ dependencies = [] }: Result, prefix = ''): Child[] {
  return dependencies.flatMap((dependency, index) => {
    const number = `${prefix}${index + 1}`;
    return [showMachine(`Dependency ${number}`, dependency), ...showDependencies(dependency, `${number}.`)];
  });
}

export function showDetails(result: Result, faults: Fault[]): HTMLElement[] {
  const { checks = [], dependencies = [], others = [], chain = [], claims, verified } = result;
  return [
    dependencies.length > 0 && card('Dependencies', drawGraph(result), ...showDependencies(result)),
    checks.length > 0 && card('Checks', listChecks(checks, faults)),
    claims && card(verified ? 'Claims' : 'Claims, not to be trusted', ...showClaims(result)),
    result.gpus && card(verified ? 'Devices' : 'Devices, not to be trusted', listDevices(result)),
    others.length > 0 && card('Other quotes', ...others.map((other) => showMachine(other.member ?? '', other))),
    chain.length > 0 && card('Certificate chain', listChain(chain)),
  ].filter((section) => section instanceof HTMLElement);
}
