/** Returns an error shaped like those of node:fs. */
export function systemError(code: string, syscall: string, path: string): Error {
  return Object.assign(new Error(`${code}: ${syscall} '${path}'`), { code, syscall, path });
}

export function hasSystemCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as NodeJS.ErrnoException | undefined)?.code ?? "");
}

/** Returns the result of `work`, or undefined if it fails with one of the codes. */
export function tolerating<T>(codes: string[], work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (hasSystemCode(error, ...codes)) return undefined;
    throw error;
  }
}
