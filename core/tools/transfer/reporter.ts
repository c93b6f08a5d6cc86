/** How a long job tells of itself. The tools print nothing. */
export interface Reporter {
  /** `fraction` is from 0 to 1. */
  progress(label: string, fraction: number, documents: number): void;
  note(message: string): void;
  /** Something was not carried over, and the job goes on without it. */
  problem(message: string): void;
}

export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? noun : plural}`;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
