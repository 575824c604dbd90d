/** Bundles src/web into one file. The same sources and lockfile give the same bytes, wherever they are built. */
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'rolldown';

function inlined(text) {
  if (/<!--|<\/?script|<\/style/i.test(text)) throw new Error("the page's code holds markup, so it cannot be inlined");
  return { text, hash: createHash('sha256').update(text).digest('base64') };
}

/** The licence of each package whose code the page holds. */
function notices(moduleIds) {
  const folders = new Set(moduleIds.flatMap((path) => /^.*node_modules.(@[^\\/]+.)?[^\\/]+/.exec(path)?.[0] ?? []));
  return [...folders].sort().map((folder) => {
    const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
    const text = readFileSync(join(folder, file), 'utf8').trim().replaceAll('-->', '');
    return `<!-- This page includes ${folder.replace(/^.*node_modules./, '')}:\n\n${text}\n-->\n`;
  });
}

export async function buildPage(root) {
  const read = (name) => readFileSync(join(root, 'src/web', name), 'utf8');
  const { output } = await build({
    cwd: root,
    input: './src/web/main.ts',
    resolve: { symlinks: false },
    output: { minify: true, comments: false },
    write: false,
  });
  const [{ code, moduleIds }] = output;
  const sheets = ['base', 'form', 'verdict', 'details'].map((name) => read(`style/${name}.css`));
  const [script, style] = [code.trim(), sheets.join('')].map(inlined);
  const policy = [
    "default-src 'none'",
    `script-src 'sha256-${script.hash}'`,
    `style-src 'sha256-${style.hash}'`,
    'connect-src https:',
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ];
  const parts = {
    policy: `<meta http-equiv="Content-Security-Policy" content="${policy.join('; ')}">`,
    style: `<style>${style.text}</style>`,
    script: `<script type="module">${script.text}</script>`,
  };
  return read('index.html').replace(/<!-- (\w+) -->/g, (_, name) => parts[name]) + notices(moduleIds).join('');
}
