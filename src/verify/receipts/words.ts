import type { Receipt } from '../../protocol/receipts.ts';

/** What a receipt says, as rows for the command and the page. */
export function describeReceipt(receipt: Receipt): [name: string, text: string][] {
  const { id, time, method, path, status, model, complete, estimated, customer, key_id: keyId } = receipt;
  const tokens = `${receipt.input_tokens} in (${receipt.cached_tokens} cached), ${receipt.output_tokens} out`;
  return [
    ['Model', model ?? 'none'],
    ['Request', `${method} ${path}, with the id ${id}`],
    ['Reply', `status ${status}, ${complete ? 'whole' : 'NOT known to be whole'}`],
    ['Tokens', estimated ? `${tokens}, estimated` : tokens],
    ['Caller', customer ?? keyId ?? 'no key'],
    ['Time', `${time}, which is the host's word`],
  ];
}

export function summariseReceipt({ model, complete, time }: Receipt): string {
  const reply = complete ? 'a whole reply' : 'a reply that is NOT known to be whole';
  return `It signed a receipt for ${reply}${model === null ? '' : ` of the model ${model}`}, at ${time} by its host's word.`;
}
