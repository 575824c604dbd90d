/** Direct boot: the kernel, initrd and command line that QEMU hands to the firmware. */
import { UsageError } from '../util/errors.ts';
import { refuse } from '../util/typed.ts';
import { type ImageFile, open, type Source } from './source.ts';

export interface DirectBoot {
  /** QEMU's `-kernel`. */
  kernel?: ImageFile;
  /** QEMU's `-initrd`. */
  initrd?: ImageFile;
  /** QEMU's `-append`: the kernel's command line. */
  append?: string;
}

export interface Kernel {
  image: Source;
  initrd?: Source;
  append: string;
}

export const MAX_COMMAND_LINE = 2 ** 16;

export function openKernel({ kernel, initrd, append }: DirectBoot): Kernel | undefined {
  if (kernel === undefined) {
    if (initrd === undefined && append === undefined) return undefined;
    throw new UsageError('an initrd or a command line is measured only with a kernel; give the kernel too');
  }
  const text = append ?? '';
  // U+FFFD is what Node makes of an argument's bytes that are not UTF-8.
  if (typeof text !== 'string' || /[\0\uFFFD\p{Cs}]/u.test(text) || text.length > MAX_COMMAND_LINE) {
    refuse('append', `expected UTF-8 text of at most ${MAX_COMMAND_LINE} characters, with no NUL`);
  }
  return {
    image: open(kernel, 'the kernel'),
    initrd: initrd === undefined ? undefined : open(initrd, 'the initrd'),
    append: text,
  };
}
