#!/usr/bin/env node
/**
 * Node 20 uses the code cache of its own modules only while every V8 flag has its default. The manual asks for this
 * flag, and the heap is sized by it before any program runs, so the limit outlasts it. The build makes this file
 * CommonJS, so that it runs before Node has compiled its loader of ES modules.
 */
process.getBuiltinModule('node:v8').setFlagsFromString('--max-semi-space-size=0');

/** A command that still waits when nothing is left to run has not succeeded. An ES module would end with 13 too. */
function failUnfinished(): void {
  console.error('teegate: the command stopped before it had finished');
  process.exitCode ||= 13;
}

process.once('beforeExit', failUnfinished);
void import('./program.ts').then(() => process.off('beforeExit', failUnfinished));
