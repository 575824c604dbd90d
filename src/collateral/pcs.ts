/** Intel's Provisioning Certification Service, version 4, or a PCCS that caches it. */
import type { Reply } from '../net/http.ts';
import { toHex } from '../util/bytes.ts';
import { within } from '../util/deadline.ts';
import { Cursor } from '../verify/core/cursor.ts';
import { malformed } from '../verify/core/fail.ts';
import { parseJson } from '../verify/core/json.ts';
import { isFor, readIntelCollateral, validityOf } from '../verify/intel/collateral.ts';
import type { Quote } from '../verify/intel/quote.ts';
import { collateralOf, issuerChain } from '../verify/intel/replies.ts';
import type { IntelCollateral } from '../verify/types.ts';
import { readPem } from '../verify/x509/bundle.ts';
import type { Cache, Dated } from './cache.ts';
import { baseUrl, type Get, ServiceError } from './service.ts';

export const PCS_URL = 'https://api.trustedservices.intel.com';

const CERTIFICATES_URL = 'https://certificates.trustedservices.intel.com';
const ROOT_CRL = 'IntelSGXRootCA.der';
/** A new TCB evaluation changes statuses long before the old collateral expires. */
const MAX_AGE_MS = 3_600_000;
/** How long a caller waits who has usable collateral already. */
const OPTIONAL_MS = 2000;

/** By a quote's certification type: the size of a PPID encrypted with RSA-2048 or RSA-3072. */
export const PPID_SIZES: Record<number, number> = { 2: 256, 3: 384 };

/** Intel's two TCB evaluations: the one in force, and the coming one. */
export const TCB_UPDATES = ['standard', 'early'] as const;
export type TcbUpdate = (typeof TCB_UPDATES)[number];

export interface IntelPlatform {
  tee: 'sgx' | 'tdx';
  /** Twelve hex digits. */
  fmspc: string;
  ca: 'platform' | 'processor';
}

export interface Pcs {
  /** With `optional`, it gives up after two seconds. */
  collateral(platform: IntelPlatform, how?: { refresh?: boolean; optional?: boolean }): Promise<IntelCollateral>;
  /** The PCK chain in PEM, for a quote that has only an encrypted PPID. */
  pckChain(quote: Quote): Promise<string>;
}

export function createPcs(url: string, get: Get, cache: Cache, update: TcbUpdate): Pcs {
  const base = baseUrl(url, /\/(sgx|tdx)\/certification\/v4$/);
  const api = (tee: string, path: string): string => `${base}/${tee}/certification/v4/${path}`;
  /** `standard` is what the service sends unasked, so its URLs and cache keys have no parameter. */
  const evaluation = (tee: string, path: string): string =>
    api(tee, update === 'standard' ? path : `${path}${path.includes('?') ? '&' : '?'}update=${update}`);

  /** Intel serves it from a host of its own, a PCCS from its API, and a plain mirror under Intel's file name. */
  function getRootCrl(ask: Get): Promise<Reply> {
    if (base === PCS_URL) return ask(`${CERTIFICATES_URL}/${ROOT_CRL}`);
    return ask(api('sgx', 'rootcacrl')).catch((error: unknown) => {
      if (error instanceof ServiceError && error.status === 404) return ask(`${base}/${ROOT_CRL}`);
      throw error;
    });
  }

  async function fetchCollateral({ tee, fmspc, ca }: IntelPlatform, signal?: AbortSignal): Promise<IntelCollateral> {
    const ask: Get = (url) => get(url, { signal });
    const [tcb, qe, pckCrl, rootCrl] = await Promise.all([
      ask(evaluation(tee, `tcb?fmspc=${fmspc.toUpperCase()}`)),
      ask(evaluation(tee, 'qe/identity')),
      ask(api('sgx', `pckcrl?ca=${ca}&encoding=der`)),
      getRootCrl(ask),
    ]);
    return collateralOf({ tcb, qe, pckCrl, rootCrl });
  }

  return {
    collateral(platform, { refresh, optional } = {}) {
      const read = (text: string): Dated<IntelCollateral> => {
        const value = readIntelCollateral(parseJson(text, 'the collateral').value);
        const validity = validityOf(value);
        return isFor(value, platform.tee, platform)
          ? { value, validity }
          : malformed(`${base} sent another platform's collateral`);
      };
      const key = `${evaluation(platform.tee, `tcb?fmspc=${platform.fmspc}`)}#${platform.ca}`;
      const fetch = async (): Promise<string> =>
        JSON.stringify(await fetchCollateral(platform, optional ? AbortSignal.timeout(OPTIONAL_MS) : undefined));
      const asking = cache({ key, maxAgeMs: MAX_AGE_MS, optional, read, fetch }, refresh);
      // The cache may have joined another caller's request, which has longer.
      return optional ? within(OPTIONAL_MS + 100, asking) : asking;
    },
    pckChain({ certification, header }: Quote): Promise<string> {
      const cursor = new Cursor(certification.data, "the quote's platform id");
      const sizes = { encrypted_ppid: PPID_SIZES[certification.type] ?? 384, cpusvn: 16, pcesvn: 2, pceid: 2 };
      const query = Object.entries(sizes).map(([name, size]) => `${name}=${toHex(cursor.take(size))}`);
      const key = api('sgx', `pckcert?${query.join('&')}&qeid=${header.user_data.slice(0, 32)}`);
      return cache({
        key,
        maxAgeMs: MAX_AGE_MS,
        read: (value) => ({
          value,
          validity: readPem(value).certificates[0] ?? malformed('no PCK certificate was sent'),
        }),
        async fetch(): Promise<string> {
          const reply = await get(key);
          return `${reply.body.toString('latin1').trim()}\n${issuerChain(reply, 'pck-certificate-issuer-chain')}`;
        },
      });
    },
  };
}
