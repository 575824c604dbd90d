/** A real llama.cpp or Ollama, with a tiny model of random weights that writes letters until it reaches `max_tokens`. */
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import { scratch } from './cli.js';
import { eventually } from './gate.js';
import { freePort } from './servers.js';
import { startService } from './services.js';

const [WIDTH, FEED_FORWARD, ALIGNMENT] = [64, 128, 32];
const LETTERS = [...'▁abcdefghijklmnopqrstuvwxyz'];
const BYTES = Array.from({ length: 256 }, (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`);
const TOKENS = ['<unk>', '<s>', '</s>', ...BYTES, ...LETTERS];
const FIRST_LETTER = TOKENS.length - LETTERS.length;

const bytesOf = (array) => Buffer.from(array.buffer);
const u32 = (value) => bytesOf(Uint32Array.of(value));
const u64 = (value) => bytesOf(BigUint64Array.of(BigInt(value)));
const f32 = (value) => bytesOf(Float32Array.of(value));
const text = (value) => Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]);
/** GGUF's number for each type, and its encoding. */
const TYPES = { u32: [4, u32], i32: [5, u32], f32: [6, f32], text: [8, text] };

function setting([name, type, value]) {
  const [code, encode] = TYPES[type];
  const rest = Array.isArray(value)
    ? [u32(9), u32(code), u64(value.length), ...value.map(encode)]
    : [u32(code), encode(value)];
  return Buffer.concat([text(name), ...rest]);
}

export function tinyModel() {
  let seed = 1;
  const noise = () => {
    seed = (seed * 48271) % 2147483647;
    return (seed / 2147483647 - 0.5) * 0.04;
  };
  const settings = [
    ['general.architecture', 'text', 'llama'],
    ['llama.context_length', 'u32', 65536],
    ['llama.embedding_length', 'u32', WIDTH],
    ['llama.block_count', 'u32', 1],
    ['llama.feed_forward_length', 'u32', FEED_FORWARD],
    ['llama.attention.head_count', 'u32', 2],
    ['llama.attention.layer_norm_rms_epsilon', 'f32', 1e-5],
    ['tokenizer.ggml.model', 'text', 'llama'],
    ['tokenizer.ggml.tokens', 'text', TOKENS],
    ['tokenizer.ggml.scores', 'f32', TOKENS.map(() => 0)],
    ['tokenizer.ggml.token_type', 'i32', [2, 3, 3, ...BYTES.map(() => 6), ...LETTERS.map(() => 1)]],
  ];
  // Every token's first coordinate is large, and the output weights turn that into a preference for letters.
  const tensors = [
    ['token_embd', [WIDTH, TOKENS.length], (at) => (at % WIDTH === 0 ? 1 : noise())],
    ['output', [WIDTH, TOKENS.length], (at) => (at % WIDTH === 0 && at / WIDTH >= FIRST_LETTER ? 4 : noise())],
    ...['output_norm', 'blk.0.attn_norm', 'blk.0.ffn_norm'].map((name) => [name, [WIDTH], () => 1]),
    ...['q', 'k', 'v', 'output'].map((name) => [`blk.0.attn_${name}`, [WIDTH, WIDTH], noise]),
    ...['gate', 'up'].map((name) => [`blk.0.ffn_${name}`, [WIDTH, FEED_FORWARD], noise]),
    ['blk.0.ffn_down', [FEED_FORWARD, WIDTH], noise],
  ];
  const head = [Buffer.from('GGUF'), u32(3), u64(tensors.length), u64(settings.length), ...settings.map(setting)];
  const weights = [];
  let offset = 0;
  for (const [name, shape, weight] of tensors) {
    const length = shape.reduce((product, side) => product * side);
    head.push(text(`${name}.weight`), u32(shape.length), ...shape.map(u64), u32(0), u64(offset));
    weights.push(bytesOf(Float32Array.from({ length }, (_, at) => weight(at))));
    offset += 4 * length;
  }
  const size = Math.ceil(Buffer.concat(head).length / ALIGNMENT) * ALIGNMENT;
  return Buffer.concat([Buffer.concat(head, size), ...weights]);
}

/** `counted` resolves to the server's own totals of the tokens that it has read and written. */
export async function startLlama(alias, ...args) {
  const [port, model] = [await freePort(), join(scratch(), 'tiny.gguf')];
  writeFileSync(model, tinyModel());
  const address = ['--host', '127.0.0.1', '--port', port, '--offline', '--metrics'];
  const size = ['--threads', 1, '--parallel', 4, '--ctx-size', 65536];
  const named = ['--model', model, '--alias', alias, '--chat-template', 'chatml'];
  await startService('llama-server', [...address, ...size, ...named, ...args], port);
  const get = (path) => fetch(`http://127.0.0.1:${port}${path}`);
  await eventually(async () => (await get('/health')).status).toBe(200);
  async function counted() {
    const metrics = await (await get('/metrics')).text();
    const read = (name) => Number(new RegExp(`^llamacpp:${name} (\\S+)`, 'm').exec(metrics)[1]);
    return { input: read('prompt_tokens_total'), output: read('tokens_predicted_total') };
  }
  return { port, counted };
}

/** It has the model `tiny:latest`. With its cloud off it contacts nothing. */
export async function startOllama() {
  const [port, home] = [await freePort(), scratch()];
  const env = { HOME: home, OLLAMA_HOST: `127.0.0.1:${port}`, OLLAMA_NO_CLOUD: '1', OLLAMA_NUM_PARALLEL: '4' };
  writeFileSync(join(home, 'tiny.gguf'), tinyModel());
  writeFileSync(join(home, 'Modelfile'), 'FROM ./tiny.gguf\nPARAMETER num_thread 1\n');
  const { child } = await startService('ollama', ['serve'], port, env);
  // Killed outright, it would leave the process that runs the model behind.
  onTestFinished(() => new Promise((resolve) => (child.once('exit', resolve).kill() ? undefined : resolve())));
  await promisify(execFile)('ollama', ['create', 'tiny'], { cwd: home, env: { ...process.env, ...env } });
  return { port, url: `http://127.0.0.1:${port}` };
}
