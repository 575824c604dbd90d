/** AWS's Nitro Security Module: `/dev/nsm` in an enclave, or a vendor command of an instance's NitroTPM. */

import { decodeFirst, encode } from 'cborg';
import { toBase64 } from '../../util/bytes.ts';
import { fieldOf } from '../../verify/core/layout.ts';
import { hash } from '../formats/hash.ts';
import { pack } from '../formats/layout.ts';
import { explained, pathOf } from '../host/files.ts';
import { addressOf, ioctl } from '../host/syscalls.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { withTpm } from './tpm/command.ts';
import { readIndex, withScratchIndex, writeIndex } from './tpm/nv.ts';

/** include/uapi/linux/nsm.h */
const NSM_IOCTL_RAW = 0xc0200a00;
const NSM_RAW = { request: [0, 8], request_len: [8, 8], response: [16, 8], response_len: [24, 8] } as const;
const NSM_RESPONSE_SIZE = 12288;

const TPM_NSM_REQUEST = 0x20000001;
const TPM_MESSAGE_SIZE = 8192;

/** Report data travels as the nonce, as in attestation-server. */
function attestationRequest(reportData: Uint8Array): Buffer {
  const bytes = encode({ Attestation: { user_data: null, nonce: Buffer.concat([reportData], 64), public_key: null } });
  // `addressOf` wants a buffer with memory of its own.
  return Buffer.alloc(bytes.length, bytes);
}

function documentIn(response: Uint8Array): Uint8Array {
  let reply: { Attestation?: { document?: unknown }; Error?: unknown } | null = null;
  try {
    [reply] = decodeFirst(response);
  } catch (cause) {
    throw new Error('the Nitro Security Module answered with something other than CBOR', { cause });
  }
  const document = reply?.Attestation?.document;
  if (document instanceof Uint8Array) return document;
  throw new Error(`the Nitro Security Module gave no document: ${String(reply?.Error ?? 'no reason').slice(0, 200)}`);
}

export async function openNitroEnclave(options: MachineOptions): Promise<Attester> {
  const path = pathOf(options, 'nsm');
  return {
    async collect(reportData) {
      const [request, response] = [attestationRequest(reportData), Buffer.alloc(NSM_RESPONSE_SIZE)];
      const argument = pack(NSM_RAW, 32, {
        ...{ request: await addressOf(request), request_len: request.length },
        ...{ response: await addressOf(response), response_len: response.length },
      });
      await ioctl(path, NSM_IOCTL_RAW, argument, [request, response]).catch((error: unknown) => {
        throw explained(error, path);
      });
      const size = fieldOf(argument, NSM_RAW.response_len).readUInt32LE();
      return [{ kind: 'nitronsm', blob: toBase64(documentIn(response.subarray(0, size))) }];
    },
  };
}

/** With `snp`, an SNP report covers the NitroTPM's document, which shows that both come from one VM. */
export async function openNitroTpm(options: MachineOptions, snp?: Attester): Promise<Attester> {
  return {
    fragile: snp?.fragile,
    async collect(reportData) {
      // The kernel's resource manager refuses commands that it does not know.
      const response = await withTpm({ ...options, exclusive: true }, (tpm) =>
        withScratchIndex(tpm, TPM_MESSAGE_SIZE, async (index) => {
          await writeIndex(tpm, index, attestationRequest(reportData));
          await tpm({ name: 'NSM request', code: TPM_NSM_REQUEST, handles: [index, index], authorised: true });
          return readIndex(tpm, index, index);
        }),
      );
      const document = documentIn(response);
      const chained = snp ? await snp.collect(hash('sha512', document)) : [];
      return [{ kind: 'nitrotpm', blob: toBase64(document) }, ...chained];
    },
  };
}
