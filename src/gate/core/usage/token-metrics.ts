/** Tokens and their pace, by model. The buckets are OpenTelemetry's for generative AI. */
import type { Cost } from '../../../inference/cost.ts';
import { counter, histogram, type Metric } from '../../metrics/metric.ts';

const FIRST_TOKEN = [0.001, 0.005, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 20, 30, 60];
const EACH_TOKEN = [0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1, 2.5];

/** Of a stream, in seconds: from the request to its first text, and from then to its end. */
export interface Pace {
  first: number;
  rest: number;
  choices: number;
}

export class TokenMetrics {
  readonly #totals = counter('teegate_tokens_total', 'Tokens charged, estimates included.', ['model', 'direction']);
  readonly #first = histogram(
    'teegate_time_to_first_token_seconds',
    "From a request to the first text of its reply's stream.",
    FIRST_TOKEN,
    ['model'],
  );
  readonly #each = histogram(
    'teegate_time_per_output_token_seconds',
    "A stream's mean time for each token after its first.",
    EACH_TOKEN,
    ['model'],
  );

  add(model: string, { input, output }: Cost, pace: Pace | undefined): void {
    this.#totals.inc({ model, direction: 'input' }, input);
    this.#totals.inc({ model, direction: 'output' }, output);
    if (!pace) return;
    const later = output / pace.choices - 1;
    this.#first.observe({ model }, pace.first);
    if (later >= 1) this.#each.observe({ model }, pace.rest / later);
  }

  read(): Metric[] {
    return [this.#totals, this.#first, this.#each];
  }
}
