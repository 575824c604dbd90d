/** Stand-ins for AMD's KDS, Intel's PCS or a PCCS, and NVIDIA's RIM and OCSP services, on loopback. */

import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { hash } from '../attest/formats/hash.ts';
import { toHex } from '../util/bytes.ts';
import { checkOptions } from '../util/options.ts';
import { toPem } from '../util/pem.ts';
import type { IntelCollateral } from '../verify/types.ts';
import type { GpuSimulator } from './nvidia.ts';
import type { SnpSimulator } from './snp.ts';

export interface StandInReply {
  /** Defaults to 200. */
  status?: number;
  headers?: Record<string, string>;
  body?: string | Uint8Array;
}

/** A running stand-in for a vendor's service. Close it when the test ends. */
export interface StandInService {
  /** The base URL. */
  url: string;
  /** The path and query of each request so far. */
  requests: string[];
  /** Set it to answer in the service's place, as in an outage. Returning `undefined` lets the service answer. */
  intercept?: (url: URL) => StandInReply | undefined | Promise<StandInReply | undefined>;
  close(): Promise<void>;
}

const OCSP_UNAUTHORIZED = Buffer.from('30030a0106', 'hex');
const SPL_PARAMETERS = { bootloader: 'blSPL', tee: 'teeSPL', snp: 'snpSPL', microcode: 'ucodeSPL', fmc: 'fmcSPL' };

type Answers = (url: URL, headers: IncomingHttpHeaders, body: Buffer) => (StandInReply | undefined)[];

async function serve(answers: Answers): Promise<StandInService> {
  const server = createServer(async (request, response) => {
    service.requests.push(request.url ?? '');
    const url = new URL(service.url + request.url);
    const body = await buffer(request).catch(() => Buffer.alloc(0));
    const answer = (await service.intercept?.(url)) ??
      answers(url, request.headers, body).find(Boolean) ?? { status: 404 };
    response.writeHead(answer.status ?? 200, answer.headers).end(answer.body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const service: StandInService = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    requests: [],
    async close() {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };
  return service;
}

/**
 * Starts a stand-in for AMD's KDS on loopback, which serves VCEKs, chains and CRLs.
 *
 * @example
 * ```js
 * const kds = await startKds([await simulateSnp()]);
 * const source = createCollateralSource({ kdsUrl: kds.url });
 * ```
 *
 * @param chips The chips that it knows. The list is read at each request, so a test can change it.
 * @throws {Error} If no loopback port can be opened.
 */
export function startKds(chips: SnpSimulator[]): Promise<StandInService> {
  return serve(({ pathname, searchParams }) =>
    chips.map((chip) => {
      const base = `/${chip.signer}/v1/${chip.product}/`;
      if (pathname === `${base}cert_chain`) return { body: toPem(chip.ask) + toPem(chip.root) };
      if (pathname === `${base}crl`) return { body: chip.crl };
      const sameTcb = Object.entries(SPL_PARAMETERS).every(
        ([part, name]) => Number(searchParams.get(name)) === (chip.tcb[part as keyof typeof SPL_PARAMETERS] ?? 0),
      );
      const sameChip = chip.signer === 'vcek' && pathname.toLowerCase() === (base + toHex(chip.chipId)).toLowerCase();
      return sameChip && sameTcb ? { body: chip.leaf } : undefined;
    }),
  );
}

/**
 * Starts a stand-in for Intel's PCS on loopback.
 *
 * @example
 * ```js
 * const tdx = await simulateTdx();
 * const pcs = await startPcs([tdx.collateral.intel]);
 * const source = createCollateralSource({ pcsUrl: pcs.url });
 * ```
 *
 * @param sets The collateral to serve, simulated or real. The list is read at each request.
 * @param options With `pccs`, it answers as a caching service does.
 * @throws {UsageError} If an option is unknown or has a bad value.
 * @throws {Error} If no loopback port can be opened.
 */
export function startPcs(sets: IntelCollateral[], options: { pccs?: boolean } = {}): Promise<StandInService> {
  const { pccs = false } = checkOptions(options, { pccs: 'switch' });
  return serve((url) => sets.map((collateral) => pcsAnswer(collateral, url, pccs)));
}

/** With a `serviceKey`, requests that do not bear it are refused. */
function serveNvidia(options: { serviceKey?: string }, answers: Answers): Promise<StandInService> {
  const { serviceKey } = checkOptions(options, { serviceKey: 'demand' });
  return serve((url, headers, body) =>
    serviceKey && headers.authorization !== `Bearer ${serviceKey}` ? [{ status: 401 }] : answers(url, headers, body),
  );
}

/**
 * Starts a stand-in for NVIDIA's RIM service on loopback.
 *
 * @example
 * ```js
 * const rim = await startRim([await simulateGpus()]);
 * const source = createCollateralSource({ rimUrl: rim.url });
 * ```
 *
 * @param boards The GPUs whose RIMs it serves by id. The list is read at each request.
 * @param options With `serviceKey`, it refuses requests that lack that key.
 * @throws {UsageError} If an option is unknown or has a bad value.
 * @throws {Error} If no loopback port can be opened.
 */
export function startRim(
  boards: Pick<GpuSimulator, 'rims'>[],
  options: { serviceKey?: string } = {},
): Promise<StandInService> {
  return serveNvidia(options, ({ pathname }) => {
    const [id, xml] =
      boards.flatMap(({ rims }) => Object.entries(rims)).find(([one]) => pathname === `/v1/rim/${one}`) ?? [];
    if (!xml) return [{ status: 404, body: '{"message":"RIM_NOT_FOUND"}' }];
    const [rim, sha256] = [Buffer.from(xml).toString('base64'), hash('sha256', xml).toString('hex')];
    return [{ body: JSON.stringify({ id, rim, sha256, rim_format: 'TCG' }) }];
  });
}

/**
 * Starts a stand-in for NVIDIA's OCSP service on loopback. It echoes a request's nonce.
 *
 * @example
 * ```js
 * const ocsp = await startOcsp([await simulateGpus()], { serviceKey: 'secret' });
 * const source = createCollateralSource({ ocspUrl: ocsp.url, nvidiaKey: 'secret' });
 * ```
 *
 * @param boards The GPUs whose certificates it answers for. The list is read at each request.
 * @param options With `serviceKey`, it refuses requests that lack that key.
 * @throws {UsageError} If an option is unknown or has a bad value.
 * @throws {Error} If no loopback port can be opened.
 */
export function startOcsp(
  boards: Pick<GpuSimulator, 'answer'>[],
  options: { serviceKey?: string } = {},
): Promise<StandInService> {
  return serveNvidia(options, (_, headers, request) => {
    if (headers['content-type'] !== 'application/ocsp-request') return [{ status: 415 }];
    return [{ body: boards.map((board) => board.answer(request)).find(Boolean) ?? OCSP_UNAUTHORIZED }];
  });
}

function pcsAnswer(
  collateral: IntelCollateral,
  { pathname, searchParams }: URL,
  pccs: boolean,
): StandInReply | undefined {
  const { id, fmspc } = JSON.parse(collateral.tcb_info) as { id: string; fmspc: string };
  const own = `/${id.toLowerCase()}/certification/v4`;
  const sgx = '/sgx/certification/v4';
  const signed = (member: string, part: 'tcb_info' | 'qe_identity', header: string): StandInReply => ({
    headers: { [header]: encodeURIComponent(collateral[`${part}_issuer_chain`]) },
    body: `{"${member}":${collateral[part]},"signature":"${collateral[`${part}_signature`]}"}`,
  });
  if (pathname === `${own}/tcb` && searchParams.get('fmspc')?.toUpperCase() === fmspc.toUpperCase()) {
    return signed('tcbInfo', 'tcb_info', `${pccs ? 'SGX-' : ''}TCB-Info-Issuer-Chain`);
  }
  if (pathname === `${own}/qe/identity`) {
    return signed('enclaveIdentity', 'qe_identity', 'SGX-Enclave-Identity-Issuer-Chain');
  }
  const crl = Buffer.from(collateral.pck_crl, 'hex');
  if (
    pathname === `${sgx}/pckcrl` &&
    searchParams.get('ca') === (crl.includes('Platform CA') ? 'platform' : 'processor')
  ) {
    return {
      headers: { 'SGX-PCK-CRL-Issuer-Chain': encodeURIComponent(collateral.pck_crl_issuer_chain) },
      body: searchParams.get('encoding') === 'der' ? crl : pccs ? collateral.pck_crl : toPem(crl, 'X509 CRL'),
    };
  }
  if (pccs) return pathname === `${sgx}/rootcacrl` ? { body: collateral.root_ca_crl } : undefined;
  return pathname === '/IntelSGXRootCA.der' ? { body: Buffer.from(collateral.root_ca_crl, 'hex') } : undefined;
}
