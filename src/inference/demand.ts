/** What a request may cost, and what is set aside for it while it runs. */

/** What an estimate assumes. No tokenizer makes more than a token of a byte, which gives the most that a text can cost. */
export const BYTES_PER_TOKEN = 4;
export const MAX_ASSUMED_OUTPUT = 16_384;

/** As far as its body tells. */
export interface Demand {
  /** The likely input, and the most that it can be. */
  input: number;
  maxInput: number;
  /** How many answers it asks for, and the most tokens in each if it sets a limit. */
  choices: number;
  maxOutput: number | undefined;
}

/** A request with no limit on its output holds a quarter of the budget at most, so that it does not lock its caller out. */
export function outputToHold({ choices, maxOutput }: Pick<Demand, 'choices' | 'maxOutput'>, budget: number): number {
  return choices * (maxOutput ?? Math.min(MAX_ASSUMED_OUTPUT, Math.ceil(budget / 4)));
}
