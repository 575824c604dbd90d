import type { Command } from 'commander';
import { type Encoding, saveSupplies } from '../../collateral/folder.ts';
import { documentsOf } from '../../collateral/online.ts';
import type { IntelPlatform } from '../../collateral/pcs.ts';
import { type Services, servicesOf, unavailable } from '../../collateral/source.ts';
import { printable } from '../../util/text.ts';
import { oneOf, readHex } from '../../util/typed.ts';
import type { CpuEvidence, Supplies } from '../../verify/evidence.ts';
import { parseInput } from '../../verify/input/recognise.ts';
import { mergeSupplies, readSupply } from '../../verify/input/supplies.ts';
import { type Item, identify } from '../../verify/nvidia/device.ts';
import { productIn, type SigningKeyKind, signerOf } from '../../verify/snp/certificates.ts';
import { PRODUCTS, type Product } from '../../verify/snp/report.ts';
import { readCertificateFiles, readEvidenceFile } from '../flags/files.ts';
import { repeatable } from '../flags/parsers.ts';
import { addServiceFlags, readServiceFlags, type ServiceFlags } from '../flags/service.ts';
import { print, printJson } from '../output/print.ts';

interface CollateralFlags extends ServiceFlags {
  out: string;
  encoding: string;
  json?: boolean;
}

async function save(flags: CollateralFlags, fetch: (services: Services) => Promise<Supplies>): Promise<void> {
  const encoding = oneOf<Encoding>(flags.encoding, ['pem', 'der'], '--encoding', 'value');
  const supplies = await fetch(servicesOf(readServiceFlags(flags))).catch(unavailable);
  const files = await saveSupplies(supplies, flags.out, encoding);
  if (flags.json) printJson({ files });
  else print(files.map(printable).join('\n') || 'This evidence needs no collateral.');
}

async function fetchFor(cpu: CpuEvidence, { supply, kds }: Services): Promise<Supplies> {
  const found = mergeSupplies();
  await supply(cpu, { have: mergeSupplies(), found, at: Date.now(), skip: [], refresh: true });
  const product = productIn(found.bundle.crls[0]?.issuer ?? '');
  if (cpu.vendor === 'amd' && product)
    found.bundle.certificates.push(...(await kds.chain(product, signerOf(cpu.report))));
  else if (found.intel.length === 0) throw new Error("the evidence is simulated or not under the vendor's root");
  return found;
}

/** Simulated devices are let through, since only a service that the caller named is asked about them. */
async function fetchForDevices(items: Item[], have: Supplies, { supplyDevices }: Services): Promise<Supplies> {
  const [found, trust] = [mergeSupplies(), { allowSimulated: true }];
  await supplyDevices(items, { have, found, at: Date.now(), skip: [], refresh: true, trust });
  if (found.ocsp.length + found.rims.length === 0)
    throw new Error('the devices are simulated, so NVIDIA knows nothing of them');
  return found;
}

async function fetchEvidence(
  path: string,
  flags: CollateralFlags & { certs?: string[]; gpus?: boolean },
): Promise<void> {
  const documents = documentsOf(await parseInput(await readEvidenceFile(path)));
  const { bundle } = mergeSupplies(...(await readCertificateFiles(flags.certs ?? [])).map(readSupply));
  const carried = flags.gpus ? await Promise.all(documents.flatMap((one) => one.carried?.evidence() ?? [])) : [];
  const holders = [...documents.map(({ evidence, gpus }) => gpus?.evidence ?? evidence), ...carried];
  const devices = holders.flatMap((evidence) => evidence.devices ?? []);
  // A report that is not genuine would otherwise seem to need nothing.
  for (const item of devices) await identify(item, { bundle, trust: { allowSimulated: true } });
  await save(flags, async (services) => {
    const all: Supplies[] = [];
    for (const { evidence } of documents) if (evidence.cpu) all.push(await fetchFor(evidence.cpu, services));
    if (devices.length > 0) all.push(await fetchForDevices(devices, mergeSupplies({ bundle }), services));
    return mergeSupplies(...all);
  });
}

async function fetchAmd(flags: CollateralFlags & { product: string; endorser: string }): Promise<void> {
  const product = oneOf<Product>(flags.product, PRODUCTS, '--product', 'value');
  const signer = oneOf<SigningKeyKind>(flags.endorser, ['VCEK', 'VLEK'], '--endorser', 'value');
  await save(flags, async ({ kds }) =>
    mergeSupplies({
      bundle: { certificates: await kds.chain(product, signer), crls: [await kds.crl(product, signer, true)] },
    }),
  );
}

async function fetchIntel(flags: CollateralFlags & Record<keyof IntelPlatform, string>): Promise<void> {
  const platform: IntelPlatform = {
    fmspc: readHex(flags.fmspc, '--fmspc', [6]),
    tee: oneOf(flags.tee, ['tdx', 'sgx'], '--tee', 'value'),
    ca: oneOf(flags.ca, ['platform', 'processor'], '--ca', 'value'),
  };
  await save(flags, async ({ pcs }) => mergeSupplies({ intel: [await pcs.collateral(platform, { refresh: true })] }));
}

export function define(command: Command): void {
  const add = (name: string, summary: string, example: string): Command =>
    addServiceFlags(command.command(name, { isDefault: name === 'fetch' }).description(summary))
      .option('--out <dir>', 'the folder to write to', 'certs')
      .option('--encoding <pem|der>', "the form of AMD's certificates and CRLs", 'pem')
      .option('--json', 'list the files as JSON')
      .addHelpText('after', `\nExample:\n  teegate collateral ${name} ${example}`);

  add('fetch', 'Fetch all that a piece of evidence needs (the default)', 'report.bin --out certs')
    .argument('<evidence>', 'a file in any supported form, or - for standard input')
    .option('--certs <file|dir>', 'the chain of a bare GPU report (repeatable)', repeatable)
    .option('--gpus', "also fetch for the GPU evidence in another service's reply")
    .action(fetchEvidence);
  add('amd', "Fetch a product's ARK, ASK or ASVK, and CRL", '--product genoa --endorser vlek')
    .requiredOption('--product <name>', PRODUCTS.join(', '))
    .option('--endorser <vcek|vlek>', 'the kind of key whose chain is wanted', 'vcek')
    .action(fetchAmd);
  add('intel', "Fetch an FMSPC's collateral, as dcap-qvl's JSON", '--fmspc 90c06f000000')
    .requiredOption('--fmspc <hex>', 'the kind of platform, as inspect prints it')
    .option('--tee <tdx|sgx>', 'the kind of quote', 'tdx')
    .option('--ca <platform|processor>', "the PCK certificate's issuer", 'platform')
    .action(fetchIntel);
  command.addHelpText(
    'after',
    '\nExample:\n  teegate collateral report.bin --out certs\n  teegate verify report.bin --certs certs --offline',
  );
}
