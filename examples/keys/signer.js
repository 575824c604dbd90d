// Issues keys from a program, as a billing service would after a payment.
//   teegate keys new-signer --out signer.json
//   node signer.js signer.json 30 acme
import { readFile } from 'node:fs/promises';
import { issueKey } from 'teegate';

const [file = 'signer.json', days = '30', customer] = process.argv.slice(2);
console.log(issueKey(await readFile(file, 'utf8'), { validitySeconds: Number(days) * 86_400, customer }));
