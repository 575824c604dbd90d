/**
 * The oldest SEV-SNP firmware to accept. Each row is one of AMD's security bulletins about a fault that lets a host
 * into its guests. The levels are as other verifiers and clouds quote them; docs/firmware.md says how to add a row.
 */
import type { Product, SnpFields } from './report.ts';

export interface Bulletin {
  id: string;
  name: string;
  /** The day from which it counts: twelve months after its publication, which is the grace that Intel gives too. */
  from: string;
  snp?: Partial<Record<Product, number>>;
  /** A level of microcode belongs to one stepping. An unknown stepping is held to its product's `snp` alone. */
  microcode?: Partial<Record<Stepping, number>>;
  /** The attack needs a sibling thread. */
  onlyWithSmt?: true;
  /** The products that must have checked their memory for aliases. */
  aliasCheck?: Product[];
}

/** Family, model and stepping. Sources differ on Turin Dense's model, so both are here. */
const STEPPINGS = {
  '19 1 1': 'Milan',
  '19 1 2': 'Milan-X',
  '19 11 1': 'Genoa',
  '19 11 2': 'Genoa-X',
  '19 a0 2': 'Bergamo or Siena',
  '1a 2 1': 'Turin',
  '1a 10 0': 'Turin Dense',
  '1a 11 0': 'Turin Dense',
} as const;
type Stepping = (typeof STEPPINGS)[keyof typeof STEPPINGS];

const BULLETINS: Bulletin[] = [
  // One published reference on AMD's virtualisation.
  { id: 'AMD-SB-3005', name: 'CacheWarp', from: '2024-11-14', snp: { Milan: 20 } },
  // vault-genome/vaultgenome-core, docs/compliance/sev-snp-tcb-floors.md, and three other verifiers.
  { id: 'AMD-SB-3015', name: 'BadRAM', from: '2025-12-10', aliasCheck: ['Milan', 'Genoa'] },
  // Google Cloud's bulletin GCP-2025-007, and microsoft/CCF.
  {
    id: 'AMD-SB-3019',
    name: 'EntrySign',
    from: '2026-02-03',
    snp: { Milan: 24, Genoa: 23 },
    microcode: { Milan: 219 },
  },
  // vaultgenome-core, and dstack's page on SEV-SNP.
  { id: 'AMD-SB-3020', name: 'RMPocalypse', from: '2026-10-13', snp: { Milan: 27, Genoa: 27, Turin: 4 } },
  // vaultgenome-core, which alone gives the levels of Genoa-X and Siena.
  {
    id: 'AMD-SB-3027',
    name: 'StackWarp',
    from: '2027-01-15',
    onlyWithSmt: true,
    microcode: {
      Milan: 222,
      'Milan-X': 71,
      Genoa: 86,
      'Genoa-X': 81,
      'Bergamo or Siena': 27,
      Turin: 81,
      'Turin Dense': 78,
    },
  },
];

/** `current_tcb` is left out, because the host can roll it back. */
const HELD = ['reported_tcb', 'committed_tcb', 'launch_tcb'] as const;

/** A bulletin whose floor a machine is below, whether or not it counts yet. */
export interface Shortfall {
  id: string;
  /** When it starts to count, in Unix milliseconds. */
  from: number;
  detail: string;
}

function steppingOf({ cpuid }: SnpFields): Stepping | undefined {
  const key = cpuid && [cpuid.family_id, cpuid.model_id, cpuid.stepping].map((part) => part.toString(16)).join(' ');
  return STEPPINGS[key as keyof typeof STEPPINGS];
}

function problemsUnder(bulletin: Bulletin, fields: SnpFields): string[] {
  // A version 2 report that no certificate has named is from Milan or Genoa, and Genoa's floors are the lower.
  const { product = 'Genoa', platform_info: platform } = fields;
  if (bulletin.onlyWithSmt && !platform.smt_enabled) return [];
  const stepping = steppingOf(fields);
  const floors = { snp: bulletin.snp?.[product], microcode: stepping && bulletin.microcode?.[stepping] };
  const problems = (['snp', 'microcode'] as const).flatMap((part) => {
    const floor = floors[part] ?? 0;
    const low = HELD.find((tcb) => fields[tcb][part] < floor);
    return low ? `${low}.${part} is ${fields[low][part]}, below ${floor}` : [];
  });
  const unchecked = bulletin.aliasCheck?.includes(product) && !platform.alias_check_complete;
  return unchecked ? [...problems, 'platform_info.alias_check_complete is false'] : problems;
}

/** The bulletins that count by the time `at` and that this machine does not meet. */
export function shortfallsOf(fields: SnpFields, at: number): Shortfall[] {
  return BULLETINS.flatMap((bulletin) => {
    const [from, problems] = [Date.parse(bulletin.from), problemsUnder(bulletin, fields)];
    if (from > at || problems.length === 0) return [];
    return { id: bulletin.id, from, detail: `${bulletin.id} (${bulletin.name}): ${problems.join(', and ')}` };
  });
}
