/** AMD's Key Distribution Service (publication 57230). */
import { fromBase64, toBase64 } from '../util/bytes.ts';
import { malformed } from '../verify/core/fail.ts';
import type { Validity } from '../verify/core/time.ts';
import { fitsReport, isSigner, type Signer } from '../verify/snp/certificates.ts';
import { type Product, parseSnpReport, type SnpReport } from '../verify/snp/report.ts';
import { type Bundle, readBundle } from '../verify/x509/bundle.ts';
import type { Certificate } from '../verify/x509/certificate.ts';
import type { Crl } from '../verify/x509/crl.ts';
import type { Cache } from './cache.ts';
import { baseUrl, type Get } from './service.ts';

export const KDS_URL = 'https://kdsintf.amd.com';

const HOUR = 3_600_000;
const LEVELS = { fmc: 'fmcSPL', bootloader: 'blSPL', tee: 'teeSPL', snp: 'snpSPL', microcode: 'ucodeSPL' } as const;

export interface Kds {
  vcek(report: SnpReport, product: Product): Promise<Certificate>;
  /** The intermediate, then the root. */
  chain(product: Product, signer: Signer): Promise<Certificate[]>;
  crl(product: Product, signer: Signer, refresh?: boolean): Promise<Crl>;
}

export function createKds(url: string, get: Get, cache: Cache): Kds {
  const base = baseUrl(url, /\/v[cl]ek\/v1$/);

  function fetchBundle<T>(
    path: string,
    maxAgeMs: number,
    pick: (bundle: Bundle) => [T, Validity | undefined],
    refresh?: boolean,
  ): Promise<NonNullable<T>> {
    const key = `${base}/${path}`;
    const read = (text: string): { value: NonNullable<T>; validity: Validity } => {
      const [value, validity] = pick(readBundle(fromBase64(text) ?? new Uint8Array()));
      return value && validity
        ? { value, validity }
        : malformed(`${base} sent something other than what was asked for`);
    };
    return cache({ key, maxAgeMs, read, fetch: async () => toBase64((await get(key)).body) }, refresh);
  }

  return {
    vcek({ bytes }: SnpReport, product: Product): Promise<Certificate> {
      const report = parseSnpReport(bytes, product);
      const { chip_id: chipId, reported_tcb: tcb } = report.fields;
      const query = Object.entries(tcb).map(([name, level]) => `${LEVELS[name as keyof typeof LEVELS]}=${level}`);
      const path = `vcek/v1/${product}/${product === 'Turin' ? chipId.slice(0, 16) : chipId}?${query.join('&')}`;
      return fetchBundle(path, 7 * 24 * HOUR, ({ certificates }) => {
        const vcek = certificates.find(
          (certificate) => isSigner(certificate, 'VCEK') && fitsReport(certificate, report),
        );
        return [vcek, vcek];
      });
    },
    chain: (product, signer) =>
      fetchBundle(`${signer.toLowerCase()}/v1/${product}/cert_chain`, 7 * 24 * HOUR, ({ certificates }) => [
        certificates,
        certificates.length === 2 ? certificates[0] : undefined,
      ]),
    crl: (product, signer, refresh) =>
      fetchBundle(`${signer.toLowerCase()}/v1/${product}/crl`, HOUR, ({ crls: [crl] }) => [crl, crl], refresh),
  };
}
